"""How an input comes to lie on its holders, and by which plan."""
