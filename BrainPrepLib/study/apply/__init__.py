"""Taking a user's image from one of a case's spaces to another."""
