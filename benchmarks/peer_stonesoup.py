"""Stone Soup on anonymous packets: a track for each sensor, then covariance intersection.

A local estimate moves by x̂' = A x̂ + K e, where the innovation e is white. So each track has the
process noise K S K' of its own sensor, and sees its packets all but exactly.
"""

from datetime import datetime, timedelta
from typing import NamedTuple

import numpy as np
from scipy.optimize import linear_sum_assignment
from stonesoup.base import Property
from stonesoup.dataassociator.neighbour import GNNWith2DAssignment
from stonesoup.dataassociator.probability import JPDAwithEHM2
from stonesoup.functions import gm_reduce_single
from stonesoup.hypothesiser import Hypothesiser
from stonesoup.hypothesiser.distance import DistanceHypothesiser
from stonesoup.hypothesiser.probability import PDAHypothesiser
from stonesoup.measures import SquaredMahalanobis
from stonesoup.mixturereducer.gaussianmixture import CovarianceIntersection
from stonesoup.models.measurement.linear import LinearGaussian
from stonesoup.models.transition.linear import LinearGaussianTimeInvariantTransitionModel
from stonesoup.predictor.kalman import KalmanPredictor
from stonesoup.types.array import StateVectors
from stonesoup.types.detection import Detection
from stonesoup.types.hypothesis import SingleHypothesis
from stonesoup.types.state import GaussianState
from stonesoup.types.track import Track
from stonesoup.updater.kalman import KalmanUpdater


class Tuning(NamedTuple):
    """What is left to choose once the tracks have their sensors' own models."""

    noise: float  # a packet's variance, as a share of a local filter's
    inflation: float  # of the process noise
    weights: str  # of the intersection: "equal", or "trace" for the least trace


class OwnHypothesiser(Hypothesiser):
    """Stone Soup gives all tracks one motion model; this gives each its own."""

    by_track: dict = Property(doc="A hypothesiser for each track")

    def hypothesise(self, track, detections, timestamp, **kwargs):
        return self.by_track[track].hypothesise(track, detections, timestamp, **kwargs)


class Unlikelihood(SquaredMahalanobis):
    """-2 log likelihood. By distance alone, a track that was missed takes others' packets."""

    def __call__(self, state1, state2):
        return super().__call__(state1, state2) + np.linalg.slogdet(state1.covar)[1]


class StoneSoup:
    """The tracks and their fusion. Subclasses choose the association."""

    def __init__(self, model, loss, tuning):
        self.model, self.loss, self.tuning = model, loss, tuning
        steady, n = model.steady, len(model.states)
        noise = np.diag(steady.packet_noise(model.resolution) + tuning.noise * steady.scale)
        self.updater = KalmanUpdater(
            LinearGaussian(ndim_state=n, mapping=range(n), noise_covar=noise),
            force_symmetric_covariance=True,
        )
        self.time = datetime(2000, 1, 1)
        vague = np.diag(steady.vagueness)
        self.tracks = [Track([GaussianState(np.zeros(n), vague, self.time)]) for _ in model.sensors]
        self.predictors = {
            track: KalmanPredictor(
                LinearGaussianTimeInvariantTransitionModel(
                    transition_matrix=model.A, covariance_matrix=tuning.inflation * K @ S @ K.T
                )
            )
            for track, K, S in zip(self.tracks, steady.K, steady.S, strict=False)
        }
        self.associator = self.make_associator(
            OwnHypothesiser({t: self.make_hypothesiser(p) for t, p in self.predictors.items()})
        )
        self.weights = {}

    def start(self, step):
        """An unscored step with the senders known, which is how the tracks get their names."""
        detections = dict(zip(step.senders, self._advance(step), strict=True))
        for sensor, track in enumerate(self.tracks):
            state = self.predictors[track].predict(track, timestamp=self.time)
            if sensor in detections:
                state = self.updater.update(SingleHypothesis(state, detections[sensor]))
            self._keep(track, state)

    def step(self, step):
        detections = self._advance(step)
        found = self.associator.associate(set(self.tracks), set(detections), self.time)
        claims = np.zeros((len(detections), len(self.tracks)))
        for sensor, track in enumerate(self.tracks):
            self._keep(track, self.update(found[track], detections, claims[:, sensor]))
        return *self._fuse(step.reference), linear_sum_assignment(claims, maximize=True)[1]

    def posterior(self, hypothesis):
        return self.updater.update(hypothesis) if hypothesis else hypothesis.prediction

    def _advance(self, step):
        for _ in range(step.elapsed - 1):
            self.time += timedelta(seconds=1)
            for track, predictor in self.predictors.items():
                self._keep(track, predictor.predict(track, timestamp=self.time))
        self.time += timedelta(seconds=1)
        return [Detection(packet, timestamp=self.time) for packet in step.packets]

    def _keep(self, track, state):
        """Only the last state is kept, so that a growing history does not slow the peer."""
        track.states = [GaussianState(state.state_vector, state.covar, self.time)]

    def _fuse(self, reference):
        """A track errs by its sensor's error plus its own, so missed sensors still count."""
        P = self.model.steady.P
        parts = [GaussianState(t.state_vector, P[i] + t.covar) for i, t in enumerate(self.tracks)]
        if reference is not None:
            parts.append(GaussianState(reference, P[-1]))
        weights = self._least_trace(parts) if self.tuning.weights == "trace" else None
        fused = CovarianceIntersection.merge_components(*parts, weights=weights)
        return np.asarray(fused.state_vector).ravel(), np.asarray(fused.covar)

    def _least_trace(self, parts):
        covariances = np.array([part.covar for part in parts])
        key = np.round(8 * np.log(np.einsum("kii->k", covariances))).tobytes()
        if key not in self.weights:
            informations = np.linalg.inv(covariances)
            weights = np.full(len(parts), 1 / len(parts))
            for _ in range(50):  # the multiplicative algorithm for an A-optimal design
                fused = np.linalg.inv(np.tensordot(weights, informations, 1))
                weights *= np.sqrt(np.tensordot(informations, fused @ fused, 2))
                weights /= weights.sum()
            self.weights[key] = weights
        return self.weights[key]


class Gnn(StoneSoup):
    """Global nearest neighbour, with no gate: every packet is some sensor's."""

    make_associator = GNNWith2DAssignment

    def make_hypothesiser(self, predictor):
        return DistanceHypothesiser(predictor, self.updater, Unlikelihood(), missed_distance=1e12)

    def update(self, hypothesis, detections, claims):
        if hypothesis:
            claims[detections.index(hypothesis.measurement)] = 1
        return self.posterior(hypothesis)


class Jpda(StoneSoup):
    """Joint probabilistic data association, exact, in Stone Soup's fastest form."""

    make_associator = JPDAwithEHM2

    def make_hypothesiser(self, predictor):
        return PDAHypothesiser(
            predictor,
            self.updater,
            clutter_spatial_density=1e-12,
            prob_detect=min(1 - self.loss, 0.999),
            prob_gate=1 - 1e-12,
        )

    def update(self, hypotheses, detections, claims):
        likely = [hypothesis for hypothesis in hypotheses if hypothesis.probability > 1e-9]
        for hypothesis in filter(None, likely):
            claims[detections.index(hypothesis.measurement)] = hypothesis.probability
        states = [self.posterior(hypothesis) for hypothesis in likely]
        return GaussianState(
            *gm_reduce_single(
                StateVectors([state.state_vector for state in states]),
                np.stack([state.covar for state in states], axis=2),
                np.array([float(hypothesis.probability) for hypothesis in likely]),
            )
        )
