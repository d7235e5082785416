"""Multichannel AR models. Equation numbers are those of Lin, Liu, Tsai and Chen, 2009."""

import numpy as np
from numpy.typing import NDArray

from bus.messages.records import Floats
from nodes.papers.ar import phasors

_RIDGE = 1e-10  # of a channel's power: keeps channels that copy each other solvable


def vieira_morf(series: Floats, order: int) -> tuple[Floats, Floats]:
    """The matrices [I, A(1), ..., A(p)] of equation 2, and the covariance of the driving noise.

    `series` has one row a channel, with no mean. The residuals' cross-covariance is estimated as a
    correlation between whitened residuals, as Morf and Vieira do, so the model is always stable.
    """
    channels, count = series.shape
    eye = np.eye(channels)
    forward_model = np.zeros((order + 1, channels, channels))
    forward_model[0] = eye
    backward_model = forward_model.copy()
    forward_noise = backward_noise = series @ series.T / count  # 40
    ridge = _RIDGE * eye * forward_noise
    forward = backward = series  # 41
    for step in range(1, order + 1):
        forward, backward = forward[:, 1:], backward[:, :-1]
        covariances = [forward_noise, backward_noise]
        covariances += [residual @ residual.T / count for residual in (forward, backward)]
        roots = np.linalg.cholesky(np.array(covariances) + ridge)
        inverses = np.linalg.inv(roots)
        correlation = inverses[2] @ (forward @ backward.T / count) @ inverses[3].T  # 31
        a = -roots[0] @ correlation @ inverses[1]  # 33
        b = -roots[1] @ correlation.T @ inverses[0]  # 34
        forward_model[: step + 1], backward_model[: step + 1] = (
            forward_model[: step + 1] + a @ backward_model[step::-1],  # 25
            backward_model[: step + 1] + b @ forward_model[step::-1],  # 26
        )
        # Equations 29 and 30, in a form that rounding cannot make indefinite.
        forward_noise = roots[0] @ (eye - correlation @ correlation.T) @ roots[0].T
        backward_noise = roots[1] @ (eye - correlation.T @ correlation) @ roots[1].T
        forward, backward = forward + a @ backward, backward + b @ forward  # 38, 39
    return forward_model, forward_noise


def cross_spectra(
    model: Floats, noise: Floats, rate_hz: float, rates_bpm: Floats
) -> NDArray[np.complex128]:
    """Equation 43, one-sided: a matrix of power per hertz for each rate."""
    transfer = np.linalg.inv(np.tensordot(phasors(rates_bpm, len(model), rate_hz), model, 1))
    return np.asarray(2 / rate_hz * transfer @ noise @ transfer.conj().swapaxes(1, 2))
