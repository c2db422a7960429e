%% An uninstrumented gen_server, and funs that start it on a node that this Rewind cannot talk to.
-module(plain_counter).

-export([without_rewind/0, on_version/1, is_loaded/1]).
-export([init/1, handle_call/3, handle_cast/2]).

without_rewind() ->
    fun() ->
        true = code:del_path(filename:dirname(code:which(rewind_carrier))),
        ok = erl_prim_loader:set_path([]),
        start()
    end.

%% Its carrier says hello in another version, and nothing else.
on_version(Version) ->
    fun() ->
        Greet = fun(Node) ->
            erpc:call(Node, rewind_carrier, find, [node()]) ! {packet, self(), <<"RWC", Version, 0>>, []},
            receive after infinity -> ok end
        end,
        persistent_term:put(find, fun(Node) -> spawn(fun() -> Greet(Node) end) end),
        Source = ["-module(rewind_carrier).", "-export([find/1]).", "find(Node) -> (persistent_term:get(find))(Node)."],
        {ok, Module, Code} =
            compile:forms([element(2, erl_parse:parse_form(element(2, erl_scan:string(Form)))) || Form <- Source]),
        {module, _} = code:load_binary(Module, "", Code),
        start()
    end.

is_loaded(Module) -> fun() -> code:is_loaded(Module) end.

start() -> element(2, gen_server:start(?MODULE, 0, [])).

init(Count) -> {ok, Count}.
handle_call(read, _, Count) -> {reply, Count, Count}.
handle_cast(increment, Count) -> {noreply, Count + 1}.
