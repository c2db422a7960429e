%% The ways to reach an account from instrumented code. Each is written out, since the transform does not see a
%% call whose module is a variable.
-module(torture_calls).
-compile({parse_transform, rewind_transform}).

-export([call/2, cast/2]).

call(#{via := Via, timeout := Timeout} = Op, Request) ->
    Server = torture_world:address(Op),
    case {Via, torture_world:behaviour(Op)} of
        {call, gen_server} ->
            gen_server:call(Server, Request, Timeout);
        {call, gen_statem} ->
            gen_statem:call(Server, Request, Timeout);
        {request, gen_server} ->
            torture_library:response(gen_server:receive_response(gen_server:send_request(Server, Request), Timeout));
        {request, gen_statem} ->
            torture_library:response(gen_statem:receive_response(gen_statem:send_request(Server, Request), Timeout));
        {multi_call, gen_server} ->
            {Name, Node} = torture_library:name_and_node(Op),
            torture_library:response(gen_server:multi_call([Node], Name, Request, Timeout));
        _ ->
            torture_library:call(Op, Request)
    end.

cast(Op, Request) ->
    case torture_world:behaviour(Op) of
        gen_server -> gen_server:cast(torture_world:address(Op), Request);
        gen_statem -> gen_statem:cast(torture_world:address(Op), Request)
    end.
