%% Client code that is not instrumented, as a library's would be.
-module(torture_library).

-export([call/2, response/1, name_and_node/1]).

-define(LONG, 3600000).

%% The answer is wrapped so that this frame stays on the stack, as it would in a library.
call(#{via := Via} = Op, Request) ->
    {answer, Answer} = answer(Via, torture_world:behaviour(Op), Op, Request),
    Answer.

answer(lib_call, gen_statem, Op, Request) ->
    {answer, gen_statem:call(torture_world:address(Op), Request)};
answer(Via, Behaviour, #{timeout := Timeout} = Op, Request) when Via =:= lib_call; Via =:= call ->
    {answer, Behaviour:call(torture_world:address(Op), Request, Timeout)};
answer(lib_statem_timeout, gen_statem, Op, Request) ->
    {answer, gen_statem:call(torture_world:address(Op#{by := name}), Request, ?LONG)};
answer(lib_request, Behaviour, #{timeout := Timeout} = Op, Request) ->
    Id = Behaviour:send_request(torture_world:address(Op), Request),
    {answer, response(Behaviour:receive_response(Id, Timeout))};
answer(lib_multi_call, gen_server, Op, Request) ->
    {Name, Node} = name_and_node(Op),
    {answer, response(gen_server:multi_call([Node], Name, Request))};
answer(lib_multi_timeout, gen_server, Op, Request) ->
    {Name, Node} = name_and_node(Op),
    {answer, response(gen_server:multi_call([Node], Name, Request, ?LONG))}.

%% Makes the result of a request or a multi_call that of a call.
response({reply, Reply}) -> Reply;
response({error, {Reason, _}}) -> exit(Reason);
response({[{_, {rewind, rolled_back} = Abort}], []}) -> exit({Abort, {gen_server, call, []}});
response({[{_, Reply}], []}) -> Reply;
response({[], [_]}) -> exit(bad_node).

name_and_node(Op) ->
    case torture_world:address(Op#{by := name}) of
        {Name, Node} -> {Name, Node};
        Name -> {Name, node()}
    end.
