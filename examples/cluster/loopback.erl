%% @doc Nodes that listen on the loopback interface alone, and need no epmd: this module stands in
%% for it. They are controlled through their standard input, and halt when that closes.
-module(loopback).

-export([start/1, start/2, add/3, run/2, stop/1, cut/2, mend/2]).
-export([start_link/0, register_node/3, listen_port_please/2, address_please/3, port_please/2, names/1]).
-export_type([member/0]).

-type member() :: #{peer := pid(), node := node(), cookie := string()}.

%% @doc Starts a node for each name, with the caller's code path.
-spec start([atom()]) -> [member()].
start(Names) ->
    start(Names, []).

-spec start([atom()], Arguments :: [string()]) -> [member()].
start(Names, Arguments) ->
    lists:foldl(fun(Name, Members) -> Members ++ [add(Name, Arguments, Members)] end, [], Names).

%% @doc Starts one more, which the others can reach.
-spec add(atom(), Arguments :: [string()], [member()]) -> member().
add(Name, Arguments, Others) ->
    Cookie = hd([Known || #{cookie := Known} <- Others] ++ [binary_to_list(binary:encode_hex(rand:bytes(16)))]),
    Path = [filename:absname(Dir) || Dir <- code:get_path(), not lists:prefix(code:lib_dir(), Dir)],
    Network = [
        ["-setcookie", Cookie, "-start_epmd", "false", "-epmd_module", atom_to_list(?MODULE)],
        ["-kernel", "inet_dist_use_interface", "{127,0,0,1}", "prevent_overlapping_partitions", "false"]
    ],
    {ok, Peer, Node} = peer:start(#{
        name => Name,
        host => "127.0.0.1",
        longnames => true,
        connection => standard_io,
        wait_boot => 120000,
        args => lists:append(Network) ++ Arguments ++ ["-pa" | Path]
    }),
    New = #{peer => Peer, node => Node, cookie => Cookie},
    lists:foreach(fun(Other) -> mend(New, Other) end, Others),
    New.

-spec run(member(), fun(() -> Result)) -> Result.
run(#{peer := Peer}, Fun) ->
    peer:call(Peer, erlang, apply, [Fun, []], infinity).

%% @doc Halts the node on the spot, as a crash would.
-spec stop(member()) -> ok.
stop(#{peer := Peer}) ->
    Monitor = monitor(process, Peer),
    peer:cast(Peer, erlang, halt, [0, [{flush, false}]]),
    receive
        {'DOWN', Monitor, _, _, _} -> ok
    end.

%% @doc Disconnects two nodes, and keeps them apart.
-spec cut(member(), member()) -> ok.
cut(#{node := NodeA} = A, #{node := NodeB} = B) ->
    _ = run(A, fun() -> persistent_term:erase(key(NodeB)) end),
    _ = run(B, fun() -> persistent_term:erase(key(NodeA)), disconnect_node(NodeA) end),
    _ = run(A, fun() -> disconnect_node(NodeB) end),
    ok.

%% @doc Lets two nodes find each other.
-spec mend(member(), member()) -> ok.
mend(A, B) ->
    introduce(A, B),
    introduce(B, A).

-spec introduce(member(), member()) -> ok.
introduce(#{node := Node} = Member, To) ->
    Port = run(Member, fun() -> persistent_term:get(key(Node)) end),
    run(To, fun() -> persistent_term:put(key(Node), Port) end).

-spec key(atom() | string()) -> {module(), string()}.
key(Node) when is_atom(Node) -> key(atom_to_list(Node));
key(Name) -> {?MODULE, lists:takewhile(fun(Char) -> Char =/= $@ end, Name)}.

%% The rest is the interface of `erl_epmd'.

-spec start_link() -> ignore.
start_link() -> ignore.

-spec register_node(atom() | string(), inet:port_number(), atom()) -> {ok, Creation :: pos_integer()}.
register_node(Name, Port, _) ->
    persistent_term:put(key(Name), Port),
    {ok, 4 + erlang:phash2({os:getpid(), os:system_time()}, 1 bsl 30)}.

-spec listen_port_please(term(), term()) -> {ok, 0}.
listen_port_please(_, _) -> {ok, 0}.

-spec address_please(term(), term(), term()) -> {ok, inet:ip_address()}.
address_please(_, _, _) -> {ok, {127, 0, 0, 1}}.

-spec port_please(atom() | string(), term()) -> {port, inet:port_number(), Version :: 6} | noport.
port_please(Name, _) ->
    case persistent_term:get(key(Name), none) of
        none -> noport;
        Port -> {port, Port, 6}
    end.

-spec names(term()) -> {error, address}.
names(_) -> {error, address}.
