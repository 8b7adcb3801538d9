-- The globals of a tinedb procedure, for editors and type checkers:
--
--     luau-lsp analyze --definitions=tinedb.d.luau bank.luau

-- Any JSON value. An integer beyond 2^53 is a `bigint`, and a nested null is `json.null`.
export type Value = any

export type Range = {
	prefix: string?,
	-- Included.
	start: string?,
	-- Excluded.
	["end"]: string?,
	limit: number?,
	reverse: boolean?,
	-- A scan gives each object with only these members.
	fields: { string }?,
	-- A scan gives no values.
	keys_only: boolean?,
}

-- When a key expires. Give at most one of these.
export type Expiry = {
	ttl_ms: number?,
	-- In Unix milliseconds.
	expires_at_ms: number?,
	-- Only for `kv.put`.
	keep_expiry: boolean?,
}

export type Future<T> = {
	join: (self: Future<T>) -> T,
	ready: (self: Future<T>) -> boolean,
}

-- What `kv` and `txn` raise, and what a failed `txn.try` returns.
export type Error = {
	code: string,
	message: string,
	value: Value?,
}

declare kv: {
	get: (key: string) -> Value,
	put: (key: string, value: Value, options: Expiry?) -> (),
	patch: (key: string, patch: Value) -> (),
	delete: (key: string) -> (),
	add: (key: string, by: number) -> number,
	expire: (key: string, options: Expiry?) -> boolean,
	expiry: (key: string) -> number?,
	count: (range: Range?) -> number,
	delete_range: (range: Range) -> number,
	scan: (range: Range?) -> () -> (string, Value),
	split: (range: Range?, count: number) -> { Range },
}

declare txn: {
	fork: <T, A...>(procedure: (A...) -> ...T, A...) -> Future<T>,
	-- With typed further arguments, the checker would infer no `T` and refuse a literal range.
	map: <I, T>(procedure: (I, ...any) -> ...T, list: { I }, ...any) -> { T },
	map_range: <T>(procedure: (Range, ...any) -> ...T, range: (Range | { [string]: any })?, ...any) -> { T },
	join_any: <K, T>(futures: { [K]: Future<T> }) -> (K?, T),
	-- Gives true and the function's results, or false and an `Error`.
	try: <A...>(body: (A...) -> ...any, A...) -> (boolean, ...any),
	abort: (value: Value?) -> never,
	detach: <A...>(procedure: (A...) -> ...any, A...) -> string,
	join: (handle: string) -> Value,
	now: () -> number,
	-- Undoes the transaction, and runs it again once what it read has changed, or at this Unix time.
	wait: (until_ms: number?) -> never,
	sleep: (milliseconds: number) -> (),
}

declare json: {
	null: Value,
	array: (list: { any }?) -> any,
	encode: (value: Value) -> string,
	decode: (text: string) -> Value,
}

-- Between Unix milliseconds and RFC 3339.
declare time: {
	format: (milliseconds: number) -> string,
	parse: (text: string) -> number,
}
