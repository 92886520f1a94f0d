"""Field campaigns: a plan that both ends follow by UTC, and the folder of results that it leaves."""
