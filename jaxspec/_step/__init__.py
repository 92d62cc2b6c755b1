"""Steps in the metric H + αI and the searches over them, however H was found."""
