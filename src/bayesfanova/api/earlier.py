"""Releases up to 44fc114 had these names of the internals on models and fits themselves. No name joins the list."""

RENAMED = {
    "posed": "problem",
    "doubts": "warnings",
    "obstacle": "why_no_refits",
    "stand_ins": "kept_in_their_place",
}
_UNCHANGED = """
atom_of_curve atom_values brief_draws brief_thin build chains_on checked_start combination comparisons
concentrations conditional conditionals dataset default_thin departures derived describe detached df
difference draw draw_bytes draw_prior draws edited effects exact exact_loo extended family fit_type fitted
forecast function grouped groups groups_of groups_to_save has_overall_mean headline held_out hyper
hyperparameter interrupted item_group items kept labelled layout learn loadings log_densities log_pi logs
make_draws mean_at mean_effects mean_of_G miniature monitored new_effects new_errors noise_sd noise_variance
null_test occupied of off_grid on_grid on_nodes outside own_errors parts pi place plan pose prior problem
quantities random_effects redrawn redraws refuse_edits replicate residuals restored rho rows_of run sample
sample_on samplers scored shape_probability shares_means shortened simulate sketch spread starter
states_and_effects statistic sweeper typical_variances variances variates varied weights
"""
EARLIER_NAMES = {name: name for name in _UNCHANGED.split()} | RENAMED
