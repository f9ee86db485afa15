"""What users of eofs and xeofs will type, and what to type here instead."""

OPTIONS = {
    "neofs": "n_modes",
    "npcs": "n_modes",
    "n_components": "n_modes",
    "modes": "n_modes",
    "use_coslat": "weights='coslat'",
    "center": "anomaly='mean' or anomaly=None",
    "random_state": "seed",
    "embedding": "lags, as in extended_eof(data, lags=range(0, embedding * tau, tau))",
    "tau": "lags, as in extended_eof(data, lags=range(0, embedding * tau, tau))",
}
ATTRIBUTES = {
    "components": "eofs",
    "scores": "pcs",
    "explained_variance": "eigenvalues",
    "explained_variance_ratio": "variance_fraction",
    "varianceFraction": "variance_fraction",
    "totalAnomalyVariance": "total_variance",
    "eofsAsCorrelation": "correlation_maps()",
    "eofsAsCovariance": "covariance_maps()",
    "northTest": "north()",
    "projectField": "project(data)",
    "transform": "project(data)",
    "reconstructedField": "reconstruct(modes)",
    "inverse_transform": "reconstruct(pcs=...)",
}
