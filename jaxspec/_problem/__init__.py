"""The problem that the user poses, on real vectors: values, derivatives and the term ψ."""
