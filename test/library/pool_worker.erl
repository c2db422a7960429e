%% A poolboy worker that is compiled as a library's would be: without Rewind.
-module(pool_worker).

-behaviour(gen_server).

-export([start_link/1, init/1, handle_call/3, handle_cast/2]).

start_link(_) -> gen_server:start_link(?MODULE, [], []).

init(Jobs) -> {ok, Jobs}.

handle_call({work, Job}, _, Jobs) -> {reply, ok, [Job | Jobs]};
handle_call(jobs, _, Jobs) -> {reply, Jobs, Jobs}.

handle_cast(_, Jobs) -> {noreply, Jobs}.
