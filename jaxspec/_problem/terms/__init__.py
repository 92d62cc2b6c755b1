"""The term ψ of f + ψ: bounds, penalties and other prox operators."""
