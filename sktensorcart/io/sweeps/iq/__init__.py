"""Turn SigMF recordings of samples into spectra."""
