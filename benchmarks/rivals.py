"""The paper's two rivals: PCA on pixels, and steerable PCA on a polar grid (PTsPCA)."""

import numpy as np
from scipy import fft, sparse
from scipy.sparse.linalg import eigsh

from benchmarks.datasets import disk
from napari_fbspca.core.pca.rank import noise_and_ranks, wiener_weights


class PixelPCA:
    """With FBsPCA's rank rule and Wiener filter. Only the leading eigenvectors are computed."""

    def __init__(self, images, radius, leading=150):
        self.inside = disk(images.shape[-1], radius)
        pixels = images[:, self.inside]
        self.mean = pixels.mean(axis=0)
        pixels -= self.mean
        count, size = pixels.shape
        covariance = pixels.T @ pixels / count
        values, vectors = eigsh(covariance, leading, v0=np.ones(size, np.float32), tol=1e-4)
        values, self.vectors = values[::-1].astype(float), vectors[:, ::-1]
        # Of the other eigenvalues, the rule needs only the sum.
        rest = np.full(
            size - leading, (np.trace(covariance, dtype=float) - values.sum()) / (size - leading)
        )
        variance, (self.rank,) = noise_and_ranks([np.concatenate([values, rest])], [count - 1])
        self.weights = wiener_weights(values / variance, size / count)[: self.rank]

    def eigenimage(self, place):
        image = np.zeros(self.inside.shape)
        image[self.inside] = self.vectors[:, place]
        return image

    def denoise(self, images):
        kept, denoised = self.vectors[:, : self.rank], np.zeros(images.shape, np.float32)
        coordinates = (images[:, self.inside] - self.mean) @ kept
        denoised[:, self.inside] = self.mean + (coordinates * self.weights) @ kept.T
        return denoised


class PolarPCA:
    """Cubic resampling to one ring per pixel, an FFT along the rings, and PCA for each k."""

    def __init__(self, images, radius):
        self.side, self.inside = images.shape[-1], disk(images.shape[-1], radius)
        self.grid = radius, fft.next_fast_len(int(2 * np.pi * radius))
        r = np.arange(radius)[:, None] + 0.5
        theta = 2 * np.pi * np.arange(self.grid[1]) / self.grid[1]
        centre = self.side // 2
        self.to_polar = _cubic(
            centre - r * np.sin(theta), centre + r * np.cos(theta), (self.side,) * 2
        )
        y, x = np.argwhere(self.inside).T - centre
        turn = np.arctan2(-y, x) / (2 * np.pi) * self.grid[1]
        self.to_pixels = _cubic(np.hypot(x, y) - 0.5, turn, self.grid)
        self.area = np.sqrt(2 * np.pi * r / self.grid[1]).astype(np.float32)

        total = products = 0
        for batch in np.array_split(images, len(images) // 250):
            series = self._expand(batch)
            both = np.concatenate([series.real, series.imag], axis=2)
            total = total + series[0].real.sum(axis=1, dtype=float)
            products = products + (both @ both.mT).astype(float)
        self.mean, covariance = total / len(images), products / len(images)
        covariance[0] -= np.outer(self.mean, self.mean)
        self.values, self.vectors = np.linalg.eigh(covariance)
        self.order = np.unravel_index(np.argsort(-self.values, axis=None), self.values.shape)
        variance = images[:1000][:, ~self.inside].var(dtype=float)
        samples = [len(images)] + [2 * len(images)] * (len(covariance) - 1)
        pairs = zip(self.values / max(variance, 1e-12), samples, strict=True)
        self.weights = np.array([wiener_weights(values, radius / count) for values, count in pairs])

    def _expand(self, images):
        """(k, rings, images)."""
        polar = (self.to_polar @ images.reshape(len(images), -1).T).reshape(*self.grid, -1)
        return fft.rfft(polar * self.area[..., None], axis=1, norm="ortho").swapaxes(0, 1)

    def _synthesise(self, series):
        polar = (
            fft.irfft(series.swapaxes(0, 1), self.grid[1], axis=1, norm="ortho")
            / self.area[..., None]
        )
        images = np.zeros((series.shape[-1], self.side, self.side), np.float32)
        images[:, self.inside] = (self.to_pixels @ polar.reshape(-1, len(images))).T
        return images

    def eigenimage(self, place):
        k, column = self.order[0][place], self.order[1][place]
        series = np.zeros((*self.values.shape, 1), np.complex64)
        series[k, :, 0] = self.vectors[k, :, column]
        return self._synthesise(series)[0]

    def denoise(self, images, components):
        chosen = tuple(axis[:components] for axis in self.order)
        weights = np.zeros_like(self.weights)
        weights[chosen] = self.weights[chosen]
        series = self._expand(images)
        series[0] -= self.mean[:, None]
        series = ((self.vectors * weights[:, None]) @ self.vectors.mT).astype(np.float32) @ series
        series[0] += self.mean[:, None]
        return self._synthesise(series)


def _cubic(rows, columns, shape):
    """The sparse matrix of Keys' interpolation. Rows end at the edge; columns wrap round."""

    def taps(positions):
        index = np.floor(positions.reshape(-1, 1)).astype(int) + np.arange(-1, 3)
        t = np.abs(index - positions.reshape(-1, 1))
        return index, np.where(t < 1, (1.5 * t - 2.5) * t**2 + 1, ((2.5 - 0.5 * t) * t - 4) * t + 2)

    (row, row_weight), (column, column_weight) = taps(rows), taps(columns)
    index = row.clip(0, shape[0] - 1)[:, :, None] * shape[1] + column[:, None] % shape[1]
    weights = (row_weight[:, :, None] * column_weight[:, None]).astype(np.float32)
    starts = 16 * np.arange(len(index) + 1)
    return sparse.csr_array((weights.ravel(), index.ravel(), starts), (len(index), np.prod(shape)))
