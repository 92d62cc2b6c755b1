"""One file a method. They know nothing of stopping or printing."""
