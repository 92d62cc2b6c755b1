"""From a call to its result: the loop around a method's steps, and all that follows a run.

`call` poses the problem, `descent` begins and ends a run, and `loop` takes its steps. Under `jit`
`program` joins those into one program. Otherwise `eager` calls them in turn.
"""
