"""The pages of the reference, grouped by task. MkDocs runs this as a hook, and mkdocstrings fills them in."""

import importlib
import inspect

from statespace.cli.runs.family_demos import FAMILIES

VERBS = [
    *("fit", "fit_each", "load", "log_likelihood", "filter", "smooth", "latents", "predict", "forecast", "simulate"),
    *("check", "backtest", "compare", "bootstrap", "online", "resume", "study", "sbc", "from_numpyro"),
]

BY_TASK = {
    "data": ("Data", "Data Panel Step"),
    "models": (
        "Writing a model",
        "Model StateSpaceModel Diffuse Stationary Before Simulator Switching LatentModel ComponentModel Group "
        "UnnormalizedModel Hierarchical from_numpyro",
    ),
    "fitting": ("Fitting", "fit Fit load fit_each Fits log_likelihood Status use_cache"),
    "states": ("States and forecasts", "filter smooth States forecast predict Prediction latents simulate"),
    "checking": ("Checking and comparing", "check Checks backtest Backtest compare bootstrap Bootstrap"),
    "optimizers": ("Optimisers", "MaximumLikelihood MAP Laplace EM IteratedFiltering Tune"),
    "samplers": (
        "Samplers",
        "NUTS AdaptiveMH IndependenceMH SelfTuningMH DelayedAcceptance ImportanceWeighted TemperedSMC PowerPosterior "
        "Exchange Gibbs ConditionalBlock WalkBlock PathBlock StateWalkBlock ParticleGibbsBlock ReversibleJump "
        "BirthDeath Update SplitMerge ChangeKind",
    ),
    "filters": (
        "Filters",
        "Kalman DiffuseKalman RegimeFilter RaoBlackwellFilter EKF UKF QuadratureFilter LaplaceFilter FastLaplaceFilter "
        "PathLaplace ParticleFilter MCMCFilter Quadrature",
    ),
    "online": (
        "On-line learning",
        "online resume Stream LearningStream IBIS Storvik ParticleLearning LiuWest EnsembleKalman OnlineEM "
        "PracticalFilter SlidingWindow",
    ),
    "studies": ("Simulation studies", "study Study sbc RankCheck reproduce Reproduction"),
    "errors": (
        "Errors and warnings",
        "StateSpaceError InputError ModelError EngineError MissingExtraError ConvergenceWarning BoundaryWarning "
        "InputWarning",
    ),
    "protocols": (
        "Engines and kinds of model",
        "BaseModel Integrator Engine Estimate Target Start find_start Need Sampler Block Filter Innovation System "
        "Learner Mixture Move Change Scene",
    ),
}
"""The names of the top level. A test holds them to ``statespace.__all__``."""

FOR_EXTENDERS = (
    *("run_alone", "own_filter", "counts_losses", "degenerate", "sample_paths", "over_latents", "stream_class"),
    *("snapshot", "choose_integrator", "pointwise_terms", "fewest_starts"),
)
"""Methods that only the library calls. They are shown with the protocols alone."""

BY_MODULE = {
    "examples": ("Example models", ["statespace.examples"]),
    "files": ("Files and reports", ["statespace.io", "statespace.report"]),
    "tools": ("Tools", ["statespace.extend", "statespace.extend.files", "statespace.extend.plots"]),
} | {name: (f"models.{name}", [f"statespace.models.{name}"]) for name in (*FAMILIES, "mechanistic")}

MODULES = ["statespace", *(module for _, modules in BY_MODULE.values() for module in modules)]


def pages():
    """Each page's Markdown, by its path."""
    found = {page: (title, [f"statespace.{x}" for x in names.split()]) for page, (title, names) in BY_TASK.items()}
    for page, (title, modules) in BY_MODULE.items():
        found[page] = title, [f"{module}.{name}" for module in modules for name in _documented(module)]
    return {
        f"reference/{page}.md": "\n\n".join([f"# {title}", *map(_entry, names)]) + "\n"
        for page, (title, names) in found.items()
    }


def _documented(module):
    module = importlib.import_module(module)
    return sorted(module.__all__, key=lambda name: (not inspect.isfunction(getattr(module, name)), name.casefold()))


def _entry(path):
    heading = path.replace("statespace.", "ss.") if path.count(".") == 1 else path.partition("statespace.")[2]
    options = {"heading": heading.removeprefix("models."), "toc_label": path.rpartition(".")[2]}
    if options["toc_label"] not in BY_TASK["protocols"][1].split():
        options["filters"] = ["!^_", f"!^({'|'.join(FOR_EXTENDERS)})$"]
    if path.endswith(("Model", "statespace.Sampler")) and path != "statespace.BaseModel":
        options["inherited_members"] = _written(path)
    return f"::: {path}\n    options:\n" + "\n".join(f"      {key}: {value}" for key, value in options.items())


def _written(path):
    """A kind of model inherits the methods that its user writes from a class that is not public."""
    module, _, name = path.rpartition(".")
    bases = getattr(importlib.import_module(module), name).__mro__[1:]
    hidden = [base for base in bases if base.__module__.startswith("statespace.core.model")]
    own = [member for base in hidden if base.__name__ != "BaseModel" for member in vars(base) if member[0] != "_"]
    return ["prior", "start", *own] if hidden else []


def on_files(files, config):
    from mkdocs.structure.files import File

    for path, text in pages().items():
        files.append(File.generated(config, path, content=text))
    return files
