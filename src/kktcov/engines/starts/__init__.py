"""What both engines need in order to set out: the samples' scatter, and sigmas to match it."""
