"""A paragraph on how one fit was made, for the Methods section of a paper."""

from fmflcm._messages import counted, listed
from fmflcm.bootstrap import Bands
from fmflcm.diagnostics import count_starts, is_dominated
from fmflcm.extensions.extended_tables import ExtendedTables
from fmflcm.report.effect_tables import null_panels
from fmflcm.report.text import joined
from fmflcm.summary import from_given_labels, penalty_name, tried

CITATION = (
    "Luo, F., Tan, J., Zhang, D., Huang, H. and Shen, Y. (2025). Functional clustering for "
    "longitudinal associations between social determinants of health and stroke mortality in the "
    "US. The Annals of Applied Statistics 19(1), 798-820."
)


def describe(result: ExtendedTables, bands: Bands | None) -> str:
    record, panel, options = result._record, result._record.panel, result._options
    weighted = f", weighted by {panel.weights_name}" if panel.weights_name else ""
    sentences = [
        f"We modelled {panel.response_label} in {counted(panel.n_subjects, 'subject')} "
        f"({counted(panel.n_observations, 'observation')}{weighted}) by a finite mixture of "
        "functional linear concurrent models (Luo et al. 2025), with "
        f"{counted(len(record.supplied), 'candidate covariate')}. The coefficients were natural "
        f"cubic splines in {panel.time_name}, with {len(record.estimate.knots)} knots.",
        *_data(result),
        *_options(result),
        _adaptive(result) if options.adaptive else _paper(result),
        _number_of_clusters(result),
        *_rivals(result),
        *_inference(result, bands),
        f"We used fmflcm {record.version}, with the random seed {options.seed}.",
    ]
    return " ".join(sentences)


def call(result: ExtendedTables) -> str:
    """The Python that repeats the fit, given the panel."""
    options = dict(result._record.options)
    seed = options.pop("seed")
    arguments = [f"{name}={value!r}" for name, value in options.items()]
    if result._record.pairs is not None:
        arguments.append("neighbours=neighbours")
    estimator = "AdaptiveFMFLCM" if result._options.adaptive else "FMFLCM"
    init = ", init=init" if from_given_labels(result) else ""
    return f"fmflcm.{estimator}({', '.join(arguments)}).fit(panel, seed={seed}{init})"


def _data(result: ExtendedTables) -> list[str]:
    """What was done to the data before the fit."""
    record, panel = result._record, result._record.panel
    # The releases whose results have no averages by time trimmed no weight either.
    trims = result._options.adaptive and result.averages_by_time is not None
    is_trimmed, is_imputed = trims and is_dominated(panel.weights), panel._reading.get("imputed")
    sentences = {
        f"We left out {counted(panel.n_left_out, 'row')} with no response.": panel.n_left_out,
        "Visits at which all or nearly all subjects had the same response were left out of the "
        "mixture and of those counts, but not of the averages.": record.uniform_visits,
        "The largest weights were trimmed in the mixture, but not in the averages.": is_trimmed,
        "Missing covariates were imputed once, and then treated as measured.": is_imputed,
        f"Most values of {listed(panel._mostly_imputed, 30)} were imputed.": panel._mostly_imputed,
    }
    return [sentence for sentence, applies in sentences.items() if applies]


def _options(result: ExtendedTables) -> list[str]:
    options = result._options

    def names(option: str) -> str:
        value = getattr(options, option) or ()
        return "all covariates" if value is True else listed(value, 30)

    several = result.n_clusters > 1
    sentences = {
        "The model had no intercept.": not options.intercept,
        "The subjects' means of time-varying covariates were candidates too, to separate "
        "associations within and between subjects.": result._estimate.averaged,
        f"We always kept {names('keep')} in the model.": options.keep,
        f"We held the effects of {names('constant')} constant in time.": options.constant,
        f"The clusters shared the effects of {names('shared')}.": several and options.shared,
        f"Membership followed a multinomial logit in {names('membership')}.": several
        and options.membership,
        "Each subject could make one lasting move to another cluster.": _moves(result),
        "Moves between clusters were considered, but the final model had none.": options.switching
        and not _moves(result),
        "Neighbours' errors followed a spatial autoregression.": "errors" in options.spatial,
        "Neighbours' labels followed a Potts prior.": several and "membership" in options.spatial,
    }
    return [sentence for sentence, applies in sentences.items() if applies]


def _moves(result: ExtendedTables) -> bool:
    return bool(result.switching and result.switching["supported"])


def _paper(result: ExtendedTables) -> str:
    errors = "independent"
    if result._estimate.errors == "correlated":
        errors = "the sum of a random intercept, exponential serial correlation and noise"
    if result._options.unpenalised:
        return f"Errors were Gaussian, and {errors}. We fitted the model by EM, with no penalty."
    lam = joined([f"{value:.3g}" for value in result.lam])
    how = "chosen by BIC" if result._options.lam is None else "fixed"
    return (
        f"Errors were Gaussian, and {errors}. The regularized EM algorithm selected covariates by "
        f"the {penalty_name(result)} penalty, with λ = {lam} "
        f"({how}), ρ = {result.rho:g} and r = {result.smoothness:g}."
    )


def _adaptive(result: ExtendedTables) -> str:
    scales = ""
    if result.n_clusters > 1:
        scales = ", with a scale for each cluster"
    if _moves(result):
        scales = ", with one scale for all clusters"
    return (
        "A subject's errors were multivariate t, with an estimated "
        f"{result.covariance['tail_df'].iloc[0]:.3g} degrees of freedom and an allowance for "
        "outliers. Their covariance combined a random intercept, a random time trend, serial "
        f"correlation and noise{scales}. We fitted the model by EM with the "
        "adaptive estimator, which includes an effect, its change in time and its difference "
        "between clusters only if the log Bayes factor outweighs the log prior odds against it."
    )


def _number_of_clusters(result: ExtendedTables) -> str:
    if from_given_labels(result):
        return f"The fit started from given labels, with {counted(result.n_clusters, 'cluster')}."
    options, is_usable = result._options, tried(result).groupby("n_clusters")["best_for_k"].any()
    counts = is_usable.index.astype(str)
    criterion = "the approximate marginal likelihood" if options.adaptive else "BIC"
    text = f"The number of clusters was fixed at {result.n_clusters}."
    if len(set(options.n_clusters)) > 1:
        text = f"We tried K = {joined(list(counts))}, and {criterion} chose {result.n_clusters}."
    if not is_usable.all():
        text += f" K = {joined(list(counts[~is_usable]))} gave no usable fit."
    if result.n_clusters > 1 and (starts := count_starts(result.starts)):
        text += " Of {tried} separate starts, {reached} reached the fit.".format(**starts)
    return text


def _rivals(result: ExtendedTables) -> list[str]:
    if (rivals := result.rivals) is None:
        return []
    sentences = []
    if len(fitted := rivals.dropna(subset="evidence")["explanation"]) > 1:
        sentences.append(f"By approximate marginal likelihood, we compared {'; '.join(fitted)}.")
    if result.multimodality is not None:
        sentences.append(
            "To tell separate groups from a continuum, we compared a free and a unimodal "
            "distribution of the subjects along the line that joins the clusters, by likelihood."
        )
    if slopes := result._estimate.slopes:
        sentences.append(f"The model had random slopes for {listed(slopes, 30)}.")
    if terms := result._estimate.terms:
        centred = "centred" if result._options.intercept else "uncentred"
        sentences.append(f"The model included {listed(terms, 30)}, of {centred} covariates.")
    return sentences


def _inference(result: ExtendedTables, bands: Bands | None) -> list[str]:
    record, sentences = result._record, []
    if (averages := result.averages) is not None and averages["estimate"].notna().any():
        ways = {"within": "within subjects (by fixed effects)", "between": "between subjects"}
        made = set(averages.dropna(subset="estimate")["comparison"])
        sentences.append(
            "Population averages came from least squares with a common curve in time, "
            f"{joined([words for way, words in ways.items() if way in made])}. Their 95% intervals "
            "use Bell and McCaffrey's bias-reduced standard errors and degrees of freedom, "
            f"clustered by {'subject' if record.panel.blocks is None else 'block'}."
        )
    if (by_time := result.averages_by_time) is not None and len(by_time):
        names = listed(by_time["covariate"].unique(), 30)
        sentences.append(
            f"For averages at each time, we let the effects of {names} change in time."
        )
    if bands is not None:
        sentences.append(f"Bands came from {bands.n_replicates} wild bootstrap replicates.")
    if (test := record.facts.get("calibration")) and test.get("null_statistics"):
        sentences.append(
            "We tested for differences between clusters by repeating the search on "
            f"{null_panels(test)}."
        )
    elif test and test.get("null_statistics") == []:
        sentences.append("With no difference between clusters to test, we fitted no null panel.")
    return sentences
