"""Tell whether anything was compiled."""

from jaxmpc.compiler.program import Program


def count_compilations(monkeypatch):
    """A list that grows each time a program is traced or a kernel is built."""
    seen, trace, kernel = [], Program.__init__, Program.plain_kernel

    def tracing(self, function, *rest):
        seen.append(function)
        trace(self, function, *rest)

    def building(self, *rest):
        before = len(self._kernels)
        built = kernel(self, *rest)
        seen.extend([built] * (len(self._kernels) - before))
        return built

    monkeypatch.setattr(Program, "__init__", tracing)
    monkeypatch.setattr(Program, "plain_kernel", building)
    return seen
