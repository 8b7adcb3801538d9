//! The guarded functions still do what Luau's own do.

use crate::fixture::{Fixture, main_of};

/// Runs each expression in the sandbox and in a plain Luau, and compares the results.
#[track_caller]
fn assert_as_in_luau(expressions: &[&str]) {
    let (fixture, plain) = (Fixture::with(1, |_| {}), mlua::Lua::new());
    for expression in expressions {
        let body = format!(
            "local results = table.pack(pcall(function() return {expression} end))
             if not results[1] then return 'error' end
             for i = 1, results.n do results[i] = if type(results[i]) == 'table' then table.concat(results[i], ';') else tostring(results[i]) end
             return table.concat(results, '|')"
        );
        let expected: String = plain.load(&body).eval().unwrap();
        assert_eq!(
            fixture.run(&main_of(&body)),
            serde_json::to_string(&expected).unwrap(),
            "{expression}"
        );
    }
}

#[test]
fn searching_and_splitting() {
    assert_as_in_luau(&[
        "('abcabc'):find('bc')",
        "('abcabc'):find('bc', 3)",
        "('abcabc'):find('bc', -2)",
        "('abc'):find('a', -10)",
        "('abc'):find('a', 0)",
        "('abc'):find('', 4)",
        "('abc'):find('', 5)",
        "('a.c'):find('.', 1, true)",
        "('abc'):find('(b)(.)')",
        "string.find(12345, 34)",
        "('abc'):find('x')",
        "('abc'):find()",
        "('a::b::::'):split('::')",
        "('aaa'):split('aa')",
        "(''):split('::')",
        "('a,b'):split()",
        "('ab'):split('')",
        "('a,,b'):rep(2000):split()",
        "('a b '):rep(2000):split(' ')",
        "('ab'):rep(3000):split('')",
        "string.split(1232, 23)",
        "string.split({}, '::')",
        "('a1b22'):gsub('%d+', '<%0>')",
        "('ab'):gsub('.', { a = 1 })",
        "('k=v'):match('([%w]+)=([%w]+)')",
        "('a b'):gmatch('%a')()",
        "('a'):match('[')",
    ]);
}

#[test]
fn formatting() {
    assert_as_in_luau(&[
        "('%d|%s|%*'):format(0, 12, 'ł')",
        "('%05d|%01d|%09d|%02d'):format(42, 0, 123456789012, 100)",
        "('%05d'):format(-42)",
        "('%d'):format(2^53)",
        "('%d'):format(1.5)",
        "('%d'):format('7')",
        "('%s'):format(-0)",
        "('%s'):format(1e15)",
        "('%s'):format(2^53)",
        "('%s %s'):format('a')",
        "('%'):format()",
        "('%%'):format()",
        "('%012d %x %q %.2f'):format(1, 255, 'a', 1/3)",
        "('%d'):format({})",
        "('%s'):format(('x'):rep(500))",
        "string.format(1)",
        "`{true} {2^60}`",
        "tostring()",
        "tostring(nil)",
        "tostring(1e100)",
        "string.char(65, '66')",
        "utf8.char(322)",
        "utf8.len('łał'), utf8.offset('łał', 3), ('aB'):upper(), ('aB'):lower(), string.reverse(12)",
        "string.upper()",
        "string.packsize('i4c10'), #string.pack('c10', 'a')",
        "string.unpack('i2', string.pack('i2', 5))",
    ]);
}

#[test]
fn tables_and_loops() {
    let sorted = |items: &str, order: &str| {
        format!("(function(t) table.sort(t{order}) return t end)({items})")
    };
    assert_as_in_luau(&[
        &sorted("{ 3, 1, 2 }", ""),
        &sorted("{ 'b', 'a' }", ", nil"),
        &sorted("{ 1, 3, 2 }", ", function(a, b) return a > b end"),
        &sorted("{ 1, 2 }", ", rawequal"),
        &sorted("{ 1, 'a' }", ""),
        &sorted("{ {}, {} }", ""),
        &sorted("1", ""),
        "(function(t) table.sort(t) return #t[1] end)({ ('b'):rep(9e6), 'a' })",
        "table.move({ 1, 2, 3 }, 1, 3, 2)",
        "table.move({ 1 }, 1, 0, 1)",
        "table.move({})",
        "table.move({ 1, 2, 3 }, 0, 3, 1, { 9, 9, 9, 9 })[2]",
        "table.move({ [0] = 5, 1, 2, 3 }, 0, 3, 1)",
        "table.move({ 1, 2, 3 }, 2, 4, 1)",
        "table.move({ 1, 2, 3 }, 1, 3, -1)[0]",
        "table.move({ 1 }, 1, 5, 2^31 - 2)",
        "table.move({ 1 }, 1, 1)",
        "table.move({ 1 }, 1, 2, 7, table.freeze({}))",
        "table.concat({ 1, 'a' }, ', ')",
        "table.concat(1)",
        "table.concat(table.create(2e4, 1.5))",
        "table.concat(('ab'):rep(1e4):split(''), 0, 2, 16386)",
        "table.concat(table.create(2e4, 1), ',', 1, 20001)",
        "table.concat(table.create(2e4, 1), {})",
        "table.clone({ 1, 2 })",
        "table.clone(1)",
        "table.find({ 5, 6 }, 6)",
        "table.find({ 5 }, 5, 0)",
        "table.find({})",
        "table.find(table.create(1e4, 1), 1, 9999)",
        "table.find(table.create(1e4, 1), 2)",
        "table.find(table.create(1e4, 1))",
        "(function(m) return table.find({ 1, setmetatable({}, m) }, setmetatable({}, m)) end)({ __eq = function() return true end })",
        "table.find({ 1 }, setmetatable({}, { __eq = rawequal }))",
        "next({})",
        "next({ 7 })",
        "next(1)",
        "pairs(1)",
        "assert(1, 2)",
        "assert(false)",
        "assert()",
        "setmetatable({ 1 }, nil)",
        "setmetatable(1, {})",
        "math.max(1, '3', 2)",
        "math.min()",
        "bit32.bor(1, '2')",
        "(function() local n = 0 for k, v in { 1, 2, a = 3 } do n += v end for _, v in pairs({ a = 4 }) do n += v end return n end)()",
        "(function() for _, v in setmetatable({ [{}] = 1 }, { __iter = function() return ipairs({ 9 }) end }) do return v end end)()",
        "(function() for _, word in ('k=v'):gmatch('(.)=(.)') do return word end end)()",
        "(function() for _, v in nil do end end)()",
    ]);
}

#[test]
fn noise_keeps_its_precision_far_from_the_origin() {
    Fixture::new().assert_results(&[(
        "local near = math.noise(0.3, 0.6) return near ~= 0 and math.abs(math.noise(2^30 + 0.3, 0.6) - near) < 1e-4",
        "true",
    )]);
}
