"""Going through a worklist: opening, saving and rating its cases."""
