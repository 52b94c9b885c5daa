"""One command a module, as `run(arguments)`. The module of the same name in options/ declares the arguments."""
