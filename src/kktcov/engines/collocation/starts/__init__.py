"""First guesses of a whole path, and the fits that set out from them."""
