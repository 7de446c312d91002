"""Prototype."""

import os

import numpy as np

E = lambda k, d: float(os.environ.get(k, d))


class TieRows:
    def __init__(self, area, context, t, h, beta, gamma):
        self.area, self.t, self.beta, self.kappa = area, t, beta, 1 - beta * gamma
        self.base = context.cost.base_kva
        m = len(area.head_by_import)
        self.e, self.u, self.lam, self.lam_b = np.zeros((4, m))
        self.B, self.C, self.H = area.export_by_der, area.export_by_import, area.head_by_import
        self.idx = [np.r_[b.ties, np.add(b.ties, m // 2)] for b in area.boundaries]
        self.up = np.zeros(m, bool)
        N = np.zeros(m)
        for b, i in zip(area.boundaries, self.idx):
            self.up[i] = b.upstream
            N[i] = len(b.neighbours)
        rb = E("RB", 1) + abs(self.C).sum(1)
        self.ae = E("AE", 1) / (beta * t * t * (rb + N * (1 + N)))
        self.au = E("AU", 1) / (
            beta * (t * t * (1 + N + abs(self.C).T @ rb) + h * h * abs(self.H) * abs(self.H).sum())
        )
        self.round = 0
        self.heard = {}
        self.hist = {}
        self.rooms = {}
        self.pull = np.zeros(self.B.shape[1])
        self.consensus_violation = 0.0
        self.started = False
        self.down = [n for b in area.boundaries if not b.upstream for n in b.neighbours]

    def measure(self, obs, room):
        self.flow = np.r_[obs.tie_p_kw, obs.tie_q_kvar] / self.base
        x = np.r_[obs.der_p_kw, obs.der_q_kvar] / self.base
        self.own = np.where(
            self.up, self.flow - self.C @ np.where(self.up, 0, self.flow), self.B @ x
        )
        self.room = room
        if not self.started:
            self.started = True
            self.u = np.where(self.up, 0, self.flow)
            self.e = self.own + self.C @ self.u
            self.hist[0] = np.array([self.e, self.u, self.lam])
        self.power_violation = float(np.sum((self.e - self.own - self.C @ self.u) ** 2))

    def hear(self, inbox):
        for s, _, (room, hist) in inbox:
            self.rooms[s] = room
            for k, v in hist:
                self.heard[s, k] = v
        return all(
            (n, self.round) in self.heard for b in self.area.boundaries for n in b.neighbours
        )

    def room_kw(self):
        return tuple(np.sum([self.room] + [self.rooms.get(n, (0, 0)) for n in self.down], axis=0))

    def head_correction(self):
        return E("HC", 1) * float(self.H @ (self.u - self.flow))

    def advance(self, g, head):
        t, beta, kappa = self.t, self.beta, self.kappa
        others = np.zeros(len(self.e))
        mine = others.copy()
        self.consensus_violation = 0.0
        for b, i in zip(self.area.boundaries, self.idx):
            v = np.array(
                [self.hist[self.round][:, i]]
                + [self.heard.pop((n, self.round)) for n in b.neighbours]
            )
            r = t * (v[:, 1] - (v[:, 0].sum(0) - v[:, 0]))
            if self.round < E("WARM", 0):
                self.u[i] -= r[0] / t
                continue
            lam = kappa * v[:, 2] - beta * r
            price = beta * r - kappa * lam
            self.lam[i] = lam[0]
            mine[i] = price[0]
            others[i] = price[1:].sum(0)
            self.consensus_violation += float(np.sum((r[0] / t) ** 2))
        if self.round < E("WARM", 0):
            self.e = self.own + self.C @ self.u
        else:
            r = t * (self.e - self.own - self.C @ self.u)
            self.lam_b = kappa * self.lam_b - beta * r
            pb = beta * r - kappa * self.lam_b
            self.e = self.e - self.ae * t * (pb - others)
            self.u = self.u - self.au * (g + t * mine - t * self.C.T @ pb + self.H * head)
            self.pull = -t * self.B.T @ pb
        self.round += 1
        self.hist[self.round] = np.array([self.e, self.u, self.lam])
        self.hist.pop(self.round - 2, None)

    def messages(self):
        for b, i in zip(self.area.boundaries, self.idx):
            for n in b.neighbours:
                yield n, _P((self.room_kw(), [(k, v[:, i]) for k, v in self.hist.items()]))


class _P(tuple):
    def __deepcopy__(self, memo):
        return self
