"""Status flags, pytree helpers, atomic files and other small things that every layer uses."""
