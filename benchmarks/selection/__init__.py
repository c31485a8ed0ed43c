"""`certify` with one rule of its selection turned off. One test is largely luck, so each policy gets many."""
