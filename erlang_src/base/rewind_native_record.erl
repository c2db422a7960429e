%% @private
%% @doc Looks inside the native records of OTP 29, in code that may be compiled by an earlier release.
-module(rewind_native_record).

-export([values/1]).

%% @doc The values of the fields, or `none' for any other term.
-spec values(term()) -> [term()] | none.
values(Term) ->
    case erlang:function_exported(erlang, is_record, 1) andalso call(erlang, is_record, [Term]) of
        true -> [call(records, get, [Field, Term]) || Field <- call(records, get_field_names, [Term])];
        false -> none
    end.

%% Keeps the call from the tools of a release that does not have the function.
-spec call(module(), atom(), list()) -> term().
call(Module, Function, Arguments) ->
    apply(Module, Function, Arguments).
