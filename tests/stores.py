"""The ways to save a state, each as a round trip."""

import pickle

import flax.serialization
import orbax.checkpoint as ocp


def through_orbax(tree, template, folder):
    with ocp.StandardCheckpointer() as checkpointer:
        checkpointer.save(folder / "saved", tree)
        checkpointer.wait_until_finished()
        return checkpointer.restore(folder / "saved", template)


def through_flax(tree, template, folder):
    return flax.serialization.from_bytes(template, flax.serialization.to_bytes(tree))


def through_pickle(tree, template, folder):
    return pickle.loads(pickle.dumps(tree))


STORES = [through_orbax, through_flax, through_pickle]
