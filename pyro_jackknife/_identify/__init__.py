"""Parameter identification: maximum likelihood, subset selection, PPEIM and AMM."""
