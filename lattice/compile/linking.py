"""Compile an inner function to LLVM's IR alone, for the entry point that calls it to link in.

An *entry point* is a compiled function that Python calls, and an *inner* one is called only by
compiled code. The IR is LLVM's intermediate representation, from which it makes machine code.

numba optimises and assembles every function by itself and again within each of its callers, which
takes most of its time. Here that is done once, for the entry point.

This rests on numba's private classes. Importing the module raises ImportError or AttributeError if
any of them is gone, and `lattice.compile.jit` then uses `numba.extending.overload` instead.
"""

from collections.abc import Callable
from functools import cache

from llvmlite import ir
from llvmlite.binding import ModuleRef
from numba.core import codegen, compiler, errors, types
from numba.core.base import BaseContext
from numba.core.compiler_machinery import PassManager
from numba.core.registry import cpu_target
from numba.core.targetconfig import ConfigStack
from numba.core.typing.templates import AbstractTemplate, Signature, infer_global
from numba.extending import lower_builtin

# All that is called or overridden below. A method that numba renamed would be overridden in vain.
_NEEDED = (
    (codegen.JITCodeLibrary, "_optimize_functions _get_module_for_linking finalize"),
    (compiler.CompilerBase, "define_pipelines compile_extra"),
    (compiler.DefaultPassBuilder, "define_nopython_pipeline"),
    (compiler.Flags, "no_compile"),
    (cpu_target.options, "parse_as_flags"),
    (BaseContext, "add_linking_libs call_internal"),
)
for _owner, _names in _NEEDED:
    for _name in _names.split():
        getattr(_owner, _name)

# numba's passes for language features that the project's compiled code does not use.
_UNUSED_PASSES = {
    "WithLifting", "InlineClosureLikes", "MakeFunctionToJitFunction", "InlineInlinables",
    "FindLiterallyCalls", "LiteralUnroll", "LiteralPropagationSubPipelinePass", "AnnotateTypes",
    "InlineOverloads", "RewriteDynamicRaises", "DumpParforDiagnostics",
}  # fmt: skip

ArgumentTypes = tuple[types.Type, ...]


class _ShortPipeline(compiler.CompilerBase):
    """This is numba's compiler without the unused passes."""

    def define_pipelines(self) -> list[PassManager]:
        """Return the one sequence of passes to run."""
        manager = compiler.DefaultPassBuilder.define_nopython_pipeline(self.state)
        manager.passes = [item for item in manager.passes if item[0].__name__ not in _UNUSED_PASSES]
        manager.finalize()
        return [manager]


class _UnoptimisedLibrary(codegen.JITCodeLibrary):
    """This library holds one function's IR, and neither optimises nor assembles it."""

    def _optimize_functions(self, module: ModuleRef) -> None:
        """Skip the optimiser, but set the data layout as it would."""
        module.data_layout = self._final_module.data_layout

    def finalize(self) -> None:
        """Mark the library as complete, without making machine code."""
        self._finalized = True

    def module_alone(self) -> ModuleRef:
        """Return this function's LLVM module, without those of its callees."""
        return super()._get_module_for_linking()

    def callees(self) -> list[codegen.CodeLibrary]:
        """Return the libraries of the functions that this one calls."""
        return self._linking_libraries

    def _get_module_for_linking(self) -> ModuleRef:
        """Return one module with this function and all that it calls.

        Callers are linked first, because LLVM links in only what is called already.
        """
        callees_first: dict[codegen.CodeLibrary, None] = {}

        def visit(library: codegen.CodeLibrary) -> None:
            """List a library after all its callees."""
            if isinstance(library, _UnoptimisedLibrary):
                for callee in library.callees():
                    if callee not in callees_first:
                        visit(callee)
            callees_first[library] = None

        visit(self)
        whole = self.module_alone().clone()
        for library in reversed([*callees_first][:-1]):  # the last is this library itself
            if isinstance(library, _UnoptimisedLibrary):
                whole.link_in(library.module_alone(), preserve=True)
            else:
                whole.link_in(library._get_module_for_linking(), preserve=True)  # noqa: SLF001
        return whole


def _compile_to_ir(
    function: Callable, arguments: ArgumentTypes, options: dict[str, object]
) -> compiler.CompileResult:
    """Compile a function for these argument types, as far as unoptimised IR."""
    flags = compiler.Flags()
    cpu_target.options.parse_as_flags(flags, {"nopython": True, **options})
    flags.no_compile = True
    contexts = cpu_target.typing_context, cpu_target.target_context
    library = _UnoptimisedLibrary(contexts[1].codegen(), function.__qualname__)
    # The None leaves the result's type to be inferred, and the {} declares no local's type.
    pipeline = _ShortPipeline(*contexts, library, arguments, None, flags, {})
    with ConfigStack().enter(flags.copy()):
        return pipeline.compile_extra(function)


def register(
    function: Callable,
    specialise: Callable[[ArgumentTypes], Callable],
    options: dict[str, object],
) -> None:
    """Let compiled code call a function.

    `specialise` gives the version of it to compile for some argument types, and `options` are
    numba's flags.
    """

    @cache
    def compiled(arguments: ArgumentTypes) -> compiler.CompileResult:
        """Compile the function once for each tuple of argument types."""
        return _compile_to_ir(specialise(arguments), arguments, options)

    class CallType(AbstractTemplate):
        """This template tells numba the type of a call to the function."""

        key = function

        def generic(self, arguments: ArgumentTypes, keywords: dict[str, types.Type]) -> Signature:
            """Return the signature of a call, which compiles the function."""
            if keywords or len(arguments) != function.__code__.co_argcount:
                raise errors.TypingError(f"pass {function.__name__} all its arguments, by position")
            # A literal argument is taken at its plain type, so that one version serves all values.
            return compiled(tuple(map(types.unliteral, arguments))).signature

    @lower_builtin(function, types.VarArg(types.Any))
    def emit_call(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, values: list[ir.Value]
    ) -> ir.Value:
        """Emit a call to the function, and have its IR linked in."""
        result = compiled(tuple(signature.args))
        context.add_linking_libs([result.library])
        return context.call_internal(builder, result.fndesc, result.signature, values)

    infer_global(function, types.Function(CallType))
