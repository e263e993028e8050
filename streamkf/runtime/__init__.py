"""Run a symbolic function fast: CasADi's evaluator, the C compiler, its cache, and the C loop."""
