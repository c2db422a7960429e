%% @private
%% @doc Loads the runtime in one go. Otherwise the first of each rewritten operation waits for its
%% modules, while other processes get ahead of it as they never would in plain code.
-module(rewind_preload).

-export([runtime/0]).

%% @doc A module that cannot be loaded gives its error where it is called.
-spec runtime() -> ok.
runtime() ->
    Modules = [Module || {ok, All} <- [application:get_key(rewind, modules)], Module <- All, is_runtime(Module)],
    _ = code:ensure_modules_loaded(Modules),
    ok.

-spec is_runtime(module()) -> boolean().
is_runtime(Module) ->
    case atom_to_list(Module) of
        "rewind_pt_" ++ _ -> false;
        "rewind_transform" -> false;
        "rewind_nif_image" -> false;
        "rewind_" ++ Rest -> not lists:suffix("rewrites", Rest);
        "Elixir.Rewind.Standard." ++ _ -> true;
        _ -> Module =:= rewind
    end.
