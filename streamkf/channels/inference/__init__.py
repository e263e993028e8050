"""What a column really is, where its source does not say: its unit, axis, sign and zero.

    hypotheses   the ways in which a channel may be read, each with its prior cost
    physics      what each costs against what the config says of the values
    trials       what each costs when the model itself predicts one sensor from another
    choice       the cheapest, and what to tell the user
    vectors      three columns at once, by their length or by `turning`

A cost is minus a log-probability.
"""
