"""What a user may demand of a clustering: where its centers stand, and what each one takes."""
