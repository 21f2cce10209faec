#!/usr/bin/env escript
%% An accounting server on Erlang/OTP's diameter. README.md beside this file describes its output.
-module(acct_server).
-mode(compile).

-export([main/1, in_order/1, once_open/2, admit/2, peer_up/3, peer_down/3, handle_request/3]).

-include_lib("diameter/include/diameter.hrl").

-define(HOST, "erlang.example.net").
-define(REALM, "example.net").

main([Port]) ->
    main([Port, "127.0.0.1"]);
main([Port, Host]) ->
    {ok, Address} = inet:getaddr(Host, inet),
    ok = logger:remove_handler(default),
    ok = logger:add_handler(default, logger_std_h, #{config => #{type => standard_error}}),
    ok = io:setopts([{encoding, unicode}]),
    ok = diameter:start(),
    ok = diameter:start_service(?MODULE, [
        {'Origin-Host', ?HOST},
        {'Origin-Realm', ?REALM},
        {'Vendor-Id', 0},
        {'Product-Name', "OTP diameter"},
        {'Acct-Application-Id', [3]},
        {decode_format, map},
        {string_decode, false},
        {restrict_connections, false},
        {spawn_opt, {?MODULE, in_order, []}},
        {application, [{alias, base}, {dictionary, diameter_gen_base_rfc6733}, {module, ?MODULE}]},
        {application, [{dictionary, dictionary()}, {module, ?MODULE}, {request_errors, callback}]}
    ]),
    {ok, Ref} = diameter:add_transport(?MODULE, {listen, [
        {transport_module, diameter_tcp},
        {transport_config, [
            {ip, Address},
            {port, list_to_integer(Port)},
            {reuseaddr, true},
            {message_cb, {?MODULE, once_open, []}}
        ]},
        {capabilities_cb, {?MODULE, admit, []}},
        %% Otherwise the ACRs of a peer that comes back are discarded for three watchdog periods.
        {watchdog_config, [{okay, 0}]}
    ]}),
    await_listener(Ref, 3000),
    io:put_chars("ready\n"),
    await_end_of_input();
main(_) ->
    fail("usage: acct_server.escript PORT [HOST]").

fail(Message) ->
    io:put_chars(standard_error, [Message, $\n]),
    halt(1).

dictionary() ->
    Path = filename:join(filename:dirname(escript:script_name()), "nas_accounting.dia"),
    {ok, [Forms]} = diameter_make:codec(Path, [return, forms]),
    {ok, Module, Code} = compile:forms(Forms, [no_copt, no_ssa_opt]),
    {module, Module} = code:load_binary(Module, Path, Code),
    Module.

await_listener(_, 0) ->
    fail("cannot listen on the port");
await_listener(Ref, Tries) ->
    case diameter_tcp:ports(Ref) of
        [] -> timer:sleep(10), await_listener(Ref, Tries - 1);
        _ -> ok
    end.

await_end_of_input() ->
    case io:get_line("") of
        Line when is_list(Line) -> await_end_of_input();
        _ -> halt(0)
    end.

%% The library sends its CEA before it registers the peer, and discards a request that arrives in
%% between. This runs in the connection's process and holds the first ACR back until that is over.
once_open(recv, <<_:40, 271:24, _/binary>> = Acr) ->
    Owners = [
        proplists:get_value(owner, proplists:get_value(port, Connection, []))
     || Connection <- diameter:service_info(?MODULE, connections)
    ],
    case lists:member(self(), Owners) of
        true -> [Acr | false];
        false -> timer:sleep(1), once_open(recv, Acr)
    end;
once_open(ack, _) -> [];
once_open(_, Message) -> [Message].

%% The library gives each request a process. Waiting for it keeps the lines in the order of arrival.
in_order(Request) ->
    {Pid, Monitor} = spawn_monitor(diameter_traffic, request, [Request]),
    receive {'DOWN', Monitor, process, Pid, _} -> Pid end.

admit(_, #diameter_caps{origin_host = {_, Host}, origin_realm = {_, <<?REALM>>}}) when
    Host == <<"gw.example.net">>; Host == <<"relay.example.net">>
->
    ok;
admit(_, _) -> unknown.

peer_up(_, _, State) -> State.
peer_down(_, _, State) -> State.

%% If there are errors, the library puts the first in the place of 2001, with a Failed-AVP.
handle_request(#diameter_packet{header = Header, msg = ['ACR' | Acr], avps = Avps, errors = Errors}, _, _) ->
    Line = #{
        application => Header#diameter_header.application_id,
        end_to_end => Header#diameter_header.end_to_end_id,
        retransmitted => Header#diameter_header.is_retransmitted,
        avps => lists:map(fun describe/1, Avps),
        errors => lists:map(fun describe_error/1, Errors)
    },
    io:put_chars(user, [json(Line), $\n]),
    Own = #{'Result-Code' => 2001, 'Origin-Host' => ?HOST, 'Origin-Realm' => ?REALM},
    case maps:with(['Session-Id', 'Accounting-Record-Type', 'Accounting-Record-Number'], Acr) of
        Echoed when map_size(Echoed) == 3 -> {reply, ['ACA' | maps:merge(Echoed, Own)]};
        _ -> {answer_message, 5005}
    end.

describe([Group | Members]) ->
    (describe(Group))#{value := lists:map(fun describe/1, Members)};
describe(#diameter_avp{name = Name, code = Code, vendor_id = Vendor} = Avp) ->
    #{
        name => case Name of undefined -> null; _ -> atom_to_binary(Name) end,
        code => Code,
        vendor => case Vendor of undefined -> 0; _ -> Vendor end,
        mandatory => Avp#diameter_avp.is_mandatory,
        value => value(Avp)
    }.

value(#diameter_avp{value = Number}) when is_integer(Number) ->
    Number;
value(#diameter_avp{type = Type, value = Text}) when
    is_binary(Text), Type == 'UTF8String' orelse Type == 'DiameterIdentity'
->
    Text;
value(#diameter_avp{type = 'Time', value = {{Y, Mo, D}, {H, Mi, S}}}) ->
    format("~4..0b-~2..0b-~2..0bT~2..0b:~2..0b:~2..0bZ", [Y, Mo, D, H, Mi, S]);
value(#diameter_avp{data = Data}) when is_binary(Data) ->
    string:lowercase(binary:encode_hex(Data));
value(_) ->
    null.

describe_error({Result, #diameter_avp{code = Code}}) -> format("~w: result ~b", [Code, Result]);
describe_error(Result) -> format("result ~w", [Result]).

format(Format, Arguments) -> iolist_to_binary(io_lib:format(Format, Arguments)).

%% OTP has a JSON module only from release 27.
json(Map) when is_map(Map) ->
    [${, lists:join($,, [[json(atom_to_binary(K)), $:, json(V)] || {K, V} <- maps:to_list(Map)]), $}];
json(List) when is_list(List) ->
    [$[, lists:join($,, lists:map(fun json/1, List)), $]];
json(Text) when is_binary(Text) ->
    [$", [escape(C) || <<C/utf8>> <= Text], $"];
json(Other) ->
    format("~w", [Other]).

escape(C) when C < 32; C == $"; C == $\\ -> format("\\u~4.16.0b", [C]);
escape(C) -> C.
