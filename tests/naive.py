"""Slow, obvious twins of the kernels and solvers."""

import itertools

import numpy as np
import pytest

from fastdeblur.calibrate import plan
from fastdeblur.inputs import as_image, options_from


def scales(ndim, spacing=None):
    return np.ones(ndim) if spacing is None else min(spacing) / np.array(spacing)


def forward(u, axis, wrap=True):
    return np.roll(u, -1, axis) - u if wrap else np.diff(u, axis=axis, append=u.take([-1], axis))


def backward(p, axis):
    return p - np.roll(p, 1, axis)


def gradient(u, spacing=None, wrap=True):
    return np.stack([h * forward(u, axis, wrap) for axis, h in enumerate(scales(u.ndim, spacing))])


def divergence(p, spacing=None):
    return sum(h * backward(p[axis], axis) for axis, h in enumerate(scales(len(p), spacing)))


def hessian(u, spacing=None, wrap=True):
    h, first = scales(u.ndim, spacing), gradient(u, spacing, wrap)
    pure = [h[a] * backward(first[a], a) for a in range(u.ndim)]
    mixed = [2**0.5 * h[b] * forward(first[a], b, wrap) for a, b in itertools.combinations(range(u.ndim), 2)]
    return np.stack(pure + mixed)


def length(field):
    return np.sqrt((field**2).sum(0))


def shrink(s, threshold):
    return s * np.maximum(length(s) - threshold, 0) / np.maximum(length(s), 1e-30)


def chambolle(f, weight, p, steps):
    for _ in range(steps):
        g = 0.248 * 2 / f.ndim * gradient(divergence(p) + f / weight)
        p = (p + g) / (1 + length(g))
    return f + weight * divergence(p), p


def convolve(u, psf, adjoint=False):
    out, sign = np.zeros(u.shape), -1 if adjoint else 1
    for index in np.ndindex(psf.shape):
        shift = [sign * (i - n // 2) for i, n in zip(index, psf.shape, strict=True)]
        out += psf[index] * np.roll(u, shift, range(u.ndim))
    return out


def matrix(operator, shape):
    return np.array([operator(unit.reshape(shape)).ravel() for unit in np.eye(int(np.prod(shape)))]).T


def linearised(f, psf, weight, alpha, steps, *, delta=None, step=None, rule=None):
    """The paper's iterations as it displays them, with d stored, dense matrices and u_min = 1."""
    blur, laplacian = (
        matrix(lambda u: convolve(u, psf), f.shape),
        matrix(lambda u: -divergence(gradient(u)), f.shape),
    )
    gamma = (1 + f.var() / f.mean() ** 2) / f.mean()
    u = np.maximum(f, 1)
    d, p, v = gradient(u), 0 * gradient(u), convolve(u, psf)
    for _ in range(steps):
        r = convolve(1 - f / v, psf, adjoint=True) + alpha * divergence(d - gradient(u)) + divergence(p)
        r = step * r if step else np.linalg.solve(delta * blur.T @ blur + alpha * laplacian, r.ravel())
        u = np.maximum(u - r.reshape(f.shape), 1)
        d = shrink(gradient(u) - p / alpha, weight / alpha)
        p = p + alpha * (d - gradient(u))
        old, v = v, convolve(u, psf)
        if rule:
            secant = np.sum((f / old - f / v) * (v - old)) / np.sum((v - old) ** 2)
            delta = min(delta + gamma, max(secant, gamma)) if rule == "safeguarded" else secant
    return u


def scaled_newton(f, psf, weight, alpha, steps, adapts):
    """The scaled step of docs/paper.md, with dense matrices and periodic borders."""
    blur = matrix(lambda u: convolve(u, psf), f.shape)
    laplacian = matrix(lambda u: -divergence(gradient(u)), f.shape)
    floor, seen, delta = 0.01 * f.mean(), convolve(f, psf, adjoint=True), 1
    u, v = seen, None
    b = last_b = 0 * gradient(u)

    def light():
        return np.minimum(seen, 4 * u + floor) + 0.1 * floor

    for _ in range(steps):
        old, v, s = v, np.maximum(convolve(u, psf), 1e-5 * min(f.mean(), 10)), light()
        if adapts and old is not None:
            delta = np.clip(np.sum((f / old - f / v) * (v - old)) / np.sum((v - old) ** 2 / v), 0.5, 2)
        g = convolve(1 - f / v, psf, adjoint=True) - divergence(2 * b - last_b)
        free = (u > 0.02 * s) | (g <= 0)
        hessian = delta * blur.T @ blur + alpha * laplacian + 0.3 * np.eye(f.size)
        r = np.linalg.solve(hessian, (free * s**0.5 * g).ravel()).reshape(f.shape)
        u = np.maximum(u - np.where(free, s**0.5 * r, s * g), 0.3 * u)
        most = np.max([light(), *(np.roll(light(), -1, axis) for axis in range(f.ndim))], 0)
        last_b, b = b, b + alpha / most * gradient(u)
        b = b / np.maximum(length(b) / weight, 1)
    return u


def minimiser(
    f, psf, weight, *, seen=True, background=0, bounds=(0, np.inf), spacing=None, wrap=True, steps=20000
):
    """The TV-KL minimiser by Chambolle and Pock's method, which shares nothing with our solvers."""
    blur = matrix(lambda u: convolve(u, psf), f.shape)
    tau = 0.3 * f.max() / 10
    sigma_v, sigma_g = 0.45 / tau, 0.45 / (4 * f.ndim * tau)
    u = ahead = np.full(f.shape, f[np.broadcast_to(seen, f.shape)].mean())
    q, p = 0 * u, 0 * gradient(u)
    for _ in range(steps):
        a = q + sigma_v * ((blur @ ahead.ravel()).reshape(f.shape) + background)
        q = seen * (a + 1 - np.sqrt((a - 1) ** 2 + 4 * sigma_v * f)) / 2
        p = p + sigma_g * gradient(ahead, spacing, wrap)
        p /= np.maximum(1, length(p) / weight)
        new = np.clip(u - tau * ((blur.T @ q.ravel()).reshape(f.shape) - divergence(p, spacing)), *bounds)
        u, ahead = new, 2 * new - u
    return u


def distance(a, b):
    return np.linalg.norm(a - b) / np.linalg.norm(b)


def psnr(truth, u):
    return 10 * np.log10(truth.max() ** 2 / np.mean((truth - u) ** 2))


def pupil_psf(shape, spacing, na, wavelength, index, sample, depth, z):
    """The intensity of an unpolarised focus in planes `z`, from Fourier transforms of the pupil's field."""
    side, fine = 768, spacing / 3
    ky, kx = np.meshgrid(*[np.fft.fftfreq(side, fine) * wavelength / 1000] * 2, indexing="ij")
    lit = np.hypot(ky, kx) < min(na, sample)
    height, phi = np.hypot(ky, kx)[lit], np.arctan2(ky, kx)[lit]
    outer, inner = np.sqrt(index**2 - height**2), np.sqrt(sample**2 - height**2)
    s, p = 2 * outer / (outer + inner), 2 * outer * index * sample / (sample**2 * outer + index**2 * inner)
    c, n, tilt = np.cos(phi), np.sin(phi), inner / sample
    parts = [p * tilt * c * c + s * n * n, (p * tilt - s) * c * n, p * c * height / sample]
    planes = []
    for one in z:
        wave = np.exp(2000j * np.pi / wavelength * (depth * (inner - outer) + one * outer)) / np.sqrt(outer)
        field = np.zeros((3, side, side), complex)
        field[:, lit] = np.multiply(parts, wave)
        light = np.fft.fftshift((np.abs(np.fft.ifft2(field)) ** 2).sum(0))
        start = side // 2 - 3 * shape // 2
        light = (light + light.T)[start:, start:][: 3 * shape, : 3 * shape]
        planes.append(light.reshape(shape, 3, shape, 3).sum((1, 3)))
    return np.array(planes) / np.sum(planes)


def validator(name):
    """Another project's reader of a standard. Some do not load under Wine, or beside our lowest Zarr."""
    return pytest.importorskip(name, exc_type=ImportError)


def planned(image, psf):
    """The plan that a call with no settings makes for an array."""
    return plan(*as_image(image, options_from(psf, {})))


def codes(result, warning=None):
    return [finding.code for finding in result.findings if warning in (None, finding.warning)]
