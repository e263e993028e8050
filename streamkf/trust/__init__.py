"""The one judge of a run, whose verdict the status, summary, page and report all show."""
