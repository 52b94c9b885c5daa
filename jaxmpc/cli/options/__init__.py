"""Each command's arguments, as `add_parser(commands)`. These modules import no JAX, so that help is quick."""
