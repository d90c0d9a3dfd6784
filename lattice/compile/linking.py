"""Compile an inner function to LLVM's IR alone, for the entry point that calls it to link in.

numba optimises and assembles every function by itself and again within each of its callers, which
is most of its time. This does so once. It rests on numba's private classes; where those have
changed, `to_ir` gives None and the caller takes the ordinary way.
"""

from typing import Any

from numba.core import codegen, compiler
from numba.core.registry import cpu_target

# Passes for features that compiled code here does not use.
_IDLE = {
    "WithLifting", "InlineClosureLikes", "MakeFunctionToJitFunction", "InlineInlinables",
    "FindLiterallyCalls", "LiteralUnroll", "LiteralPropagationSubPipelinePass", "AnnotateTypes",
    "InlineOverloads", "RewriteDynamicRaises", "DumpParforDiagnostics",
}  # fmt: skip


class _Pipeline(compiler.CompilerBase):
    def define_pipelines(self) -> list[Any]:
        manager = compiler.DefaultPassBuilder.define_nopython_pipeline(self.state)
        manager.passes = [entry for entry in manager.passes if entry[0].__name__ not in _IDLE]
        manager.finalize()
        return [manager]


class _Library(codegen.JITCodeLibrary):
    def _optimize_functions(self, module: Any) -> None:
        module.data_layout = self._final_module.data_layout

    def finalize(self) -> None:
        self._finalized = True

    def own_module(self) -> Any:
        return super()._get_module_for_linking()

    def callees(self) -> list[Any]:
        return self._linking_libraries

    def _get_module_for_linking(self) -> Any:
        """With all that it calls, callers first: LLVM links in only what is called already."""
        order: dict[Any, None] = {}

        def visit(library: Any) -> None:
            for callee in library.callees() if isinstance(library, _Library) else ():
                if callee not in order:
                    visit(callee)
            order[library] = None

        visit(self)
        whole = self.own_module().clone()
        for library in reversed([*order][:-1]):
            own = getattr(library, "own_module", None) or library._get_module_for_linking  # noqa: SLF001
            whole.link_in(own(), preserve=True)
        return whole


def to_ir(function: Any, arguments: tuple[Any, ...], options: dict[str, Any]) -> Any:
    """numba's record of the compiled function, or None."""
    try:
        flags = compiler.Flags()
        cpu_target.options.parse_as_flags(flags, {"nopython": True, **options})
        flags.no_compile = True
        contexts = cpu_target.typing_context, cpu_target.target_context
        library = _Library(contexts[1].codegen(), function.__qualname__)
        pipeline = _Pipeline(*contexts, library, arguments, None, flags, {})
        library.callees(), super(_Library, library)._get_module_for_linking
    except (AttributeError, KeyError, TypeError):
        return None
    from numba.core.targetconfig import ConfigStack

    with ConfigStack().enter(flags.copy()):
        return pipeline.compile_extra(function)
