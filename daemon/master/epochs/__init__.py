"""The epochs of training runs: who has asked for them, and where their parts are."""
