"""k-center and its variants, diameter and furthest points."""
