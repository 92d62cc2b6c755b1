"""One file or folder a method. They know nothing of stopping or printing."""

from jaxspec._solvers import moved

moved.register()
