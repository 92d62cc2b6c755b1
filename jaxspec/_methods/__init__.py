"""One file or folder a method, and the steps that they share. They know nothing of printing."""
