"""Ways to write a model of two inputs and two outputs, and its residual, that couple no points."""

import torch
from torch import nn
from torch.func import hessian, jacrev, jvp, vmap
from torch.nn.utils import parametrizations, prune
from torch.utils.checkpoint import checkpoint

from benchmarks.pinn_problems import derivatives, network

WIDTH = 6


def around(*layers):
    return nn.Sequential(nn.Linear(2, WIDTH), nn.Tanh(), *layers, nn.Tanh(), nn.Linear(WIDTH, 2))


class Custom(nn.Module):
    """`forward(own, z)` with bare weights of these shapes, as `own.weights`."""

    def __init__(self, forward, *shapes, **layers):
        super().__init__()
        self.weights = nn.ParameterList(torch.randn(shape) / 2 for shape in shapes)
        self.layers, self._forward = nn.ModuleDict(layers), forward

    def forward(self, z):
        return self._forward(self, z)


def bare(forward, *shapes):
    return Custom(lambda own, z: forward(z, *own.weights), *shapes)


def with_layers(forward, **layers):
    return Custom(lambda own, z: forward(z, *own.layers.values()), **layers)


def tied():
    layer = nn.Linear(WIDTH, WIDTH, bias=False)
    model = around(layer, nn.Tanh(), layer)
    model[0].bias.requires_grad_(False)
    return model


def sliced(own, z):
    for weight in own.weights[:-1]:
        z = (z @ weight.T).tanh()
    return z @ own.weights[-1]


def masked(z, first, second):
    left, u = z[:, 0] < 0.4, z.new_zeros(len(z), 2)
    u[left], u[~left] = first(z[left]), second(z[~left])
    return u


def in_order_of_size(z, net):
    order = z[:, 0].argsort()
    return net(z[order])[order.argsort()]


def attending(z, embed, attention, head):
    tokens = embed(torch.stack([z, z + 0.1, z + 0.2])).tanh()
    return head(tokens + attention(tokens, tokens, tokens)[0])[0]


def integrating(z, net):
    nodes = torch.linspace(0, 1, 18).to(z).view(9, 2)  # as many as the points
    return net(z) - (z @ nodes.T).cos() @ net(nodes)


def beside_nodes(z, net):
    both = torch.cat([net(z), net(z.new_ones(1, 2))]).tanh()
    return both[:-1] * both[-1]


def hooked():
    model = around(nn.LayerNorm(WIDTH))
    model[2].register_forward_hook(lambda layer, inputs, output: output / 2)
    model[0].register_forward_pre_hook(lambda layer, inputs: 2 * inputs[0])
    return model


def with_a_gradient_mask():
    model, mask = around(nn.Linear(WIDTH, WIDTH)), torch.rand(WIDTH, WIDTH) > 0.5
    model[2].weight.register_hook(lambda gradient: gradient * mask)
    return model


class Scaled(torch.autograd.Function):
    @staticmethod
    def forward(ctx, power, z, scale):
        ctx.save_for_backward(z, scale)
        return z * scale

    @staticmethod
    def backward(ctx, gradient):
        z, scale = ctx.saved_tensors
        return None, gradient * scale, (gradient * z).sum(0)


def convolving():
    shaped = nn.Unflatten(1, (2, 3))
    return around(shaped, nn.Conv1d(2, 2, 3, padding=1), nn.GroupNorm(1, 2), nn.Flatten())


def cell(z):
    return (3 * z[:, 0].detach()).long().clamp(0, 3)


def square():
    return nn.Linear(WIDTH, WIDTH)


MODELS = {
    "plain": lambda: network(WIDTH, WIDTH, outputs=2),
    "tied": tied,
    "sliced list": lambda: Custom(sliced, (WIDTH, 2), (WIDTH, WIDTH), (WIDTH, 2)),
    "points last": lambda: bare(lambda z, a, b: (b @ (a @ z.T).tanh()).T, (7, 2), (2, 7)),
    "one flat vector": lambda: bare(
        lambda z, w: (z @ w[:12].view(2, 6)).sin() @ w.view(6, 3)[:, 1:], (18,)
    ),
    "vectors": lambda: bare(lambda z, a, b: z * ((z @ a).tanh() @ b)[:, None], (2, 7), (7,)),
    "einsum": lambda: bare(
        lambda z, a, b: torch.einsum("nik,iko->nio", (z[..., None] * a).sin(), b).sum(1),
        (5,),
        (2, 5, 2),
    ),
    "radial": lambda: bare(
        lambda z, c, b: (c - z[:, None]).square().sum(2).neg().exp() @ b, (7, 2), (7, 2)
    ),
    "complex inside": lambda: bare(
        lambda z, a, b: (1j * z @ a.to(1j * z.sum())).exp().real @ b, (2, 7), (7, 2)
    ),
    "determinant": lambda: bare(lambda z, a: z.sin() * (a @ a).det() + a.inverse().sum(), (2, 2)),
    "table": lambda: bare(lambda z, table: (table[cell(z)] * z).sin(), (4, 2)),
    "own function": lambda: bare(lambda z, scale: Scaled.apply(1, z, scale).sin(), (2,)),
    "masks": lambda: with_layers(masked, a=around(), b=around(square())),
    "sorted": lambda: with_layers(in_order_of_size, net=around(square())),
    "quadrature": lambda: with_layers(integrating, net=around()),
    "joined with nodes": lambda: with_layers(beside_nodes, net=around()),
    "checkpoint": lambda: with_layers(
        lambda z, net: checkpoint(net, z, use_reentrant=False), net=around()
    ),
    "attention": lambda: with_layers(
        attending, a=nn.Linear(2, 6), b=nn.MultiheadAttention(6, 2), c=nn.Linear(6, 2)
    ),
    "embedding": lambda: with_layers(
        lambda z, table: (table(cell(z)) * z).sin(), a=nn.Embedding(4, 2)
    ),
    "recurrent": lambda: with_layers(lambda z, gru: gru(z.T[..., None])[0][-1], a=nn.GRU(1, 2)),
    "bilinear": lambda: with_layers(lambda z, layer: layer(z, z.sin()), a=nn.Bilinear(2, 2, 2)),
    "hooks": hooked,
    "gradient mask": with_a_gradient_mask,
    "convolution": convolving,
    "slopes": lambda: around(nn.PReLU(WIDTH), nn.RMSNorm(WIDTH), nn.BatchNorm1d(WIDTH).eval()),
    "weight norm": lambda: around(parametrizations.weight_norm(square())),
    "orthogonal": lambda: around(parametrizations.orthogonal(square(), orthogonal_map="cayley")),
    "pruned": lambda: around(prune.random_unstructured(square(), "weight", 0.5)),
}


def batched_slopes(net, z):
    z = z.clone().requires_grad_()
    seeds = torch.eye(2).to(z)[:, None].expand(2, len(z), 2)
    (slopes,) = torch.autograd.grad(net(z), z, seeds, create_graph=True, is_grads_batched=True)
    return slopes[0] * slopes[1]


def forward_twice(net, z):
    along = torch.ones_like(z)
    return jvp(lambda y: jvp(net, (y,), (along,))[1], (z,), (along,))[1]


def laplacian(net, z):
    return sum(derivatives(net, z.detach(), 0, 1)[3:])


RESIDUALS = {
    "laplacian": laplacian,
    "several outputs": lambda net, z: (net(z), derivatives(net, z)[1] * z[:, 0]),
    "two calls": lambda net, z: net(z) - net(z + 1),
    "stacked calls": lambda net, z: torch.sub(*net(torch.cat([z, z + 1])).chunk(2)),
    "dropout": lambda net, z: nn.functional.dropout(net(z)),
    "hessian": lambda net, z: vmap(hessian(lambda p: net(p)[0]))(z).flatten(1)[:, ::3],
    "jacrev": lambda net, z: vmap(jacrev(net))(z)[:, 0],
    "jvp": forward_twice,
    "batched slopes": batched_slopes,
}
