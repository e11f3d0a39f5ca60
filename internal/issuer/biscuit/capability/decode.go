package capability

import (
	"math"
	"slices"
	"unicode/utf8"
)

// maxExpanded bounds a token's text with every symbol written out, since a few
// bytes can refer to a long string.
const maxExpanded = 64 << 10

// tables hold the strings and the keys that a block refers to by index.
type tables struct {
	symbols []string
	keys    []publicKey
}

// A decoder validates and reads the blocks of one token, in order. It keeps the
// first fault and goes on with zero values.
type decoder struct {
	reader
	compiler
	// shared grows with each block but a third party's, which has tables of its own.
	shared   tables
	expanded int
	terms    int

	// These belong to the block that is being read.
	tables       tables
	current      *block
	defaultScope *scope
	nesting      int
}

func newDecoder() *decoder { return &decoder{compiler: compiler{patterns: tokenPatterns}} }

// invalid notes err, if there is one, as a fault of the token.
func (d *decoder) invalid(err error) {
	if err != nil {
		d.fail(malformed("%v", err))
	}
}

// block reads any form that it knows, whatever version the block declares: the
// official libraries put arrays, maps and get in blocks of 3.0.
func (d *decoder) block(index int, signed *signedBlock) (block, error) {
	m := d.message(signed.contents, blockSchema)
	version := m.get(blockVersion).number
	switch {
	case d.err != nil:
		return block{}, d.err
	case version > datalog33:
		return block{}, ErrNewerDatalog
	case version < datalog30:
		return block{}, malformed("the token has a format older than Biscuit 3.0")
	case version < datalog32 && signed.thirdParty():
		return block{}, malformed("a third party's block needs Datalog 3.2 or later")
	}
	if signed.thirdParty() {
		d.tables = d.extend(tables{}, m)
	} else {
		d.shared = d.extend(d.shared, m)
		d.tables = d.shared
	}
	b := &block{externalKey: signed.externalKey}
	d.current = b
	d.author = 1 << index
	d.defaultScope = d.scope(each(m, blockScopes, d.scopeField))
	b.facts = each(m, blockFacts, d.fact)
	b.rules = each(m, blockRules, func(raw []byte) query { return d.rule(raw, true) })
	b.checks = each(m, blockChecks, d.check)
	return *b, d.err
}

// extend returns t with the symbols and the keys that the block m defines.
func (d *decoder) extend(t tables, m message) tables {
	t.symbols = append(t.symbols, each(m, blockSymbols, func(raw []byte) string { return string(raw) })...)
	sorted := slices.Concat(defaultSymbols, t.symbols)
	slices.Sort(sorted)
	if len(slices.Compact(sorted)) < len(sorted) || slices.ContainsFunc(t.symbols, func(s string) bool { return !utf8.ValidString(s) }) {
		d.fail(malformed("a symbol of the token is repeated or is not UTF-8"))
	}
	for _, key := range each(m, blockKeys, d.publicKey) {
		if len(t.keys) == maxKeys || slices.Contains(t.keys, key) {
			d.fail(malformed("the token lists a public key twice, or more than %d", maxKeys))
			break
		}
		t.keys = append(t.keys, key)
	}
	return t
}

func (d *decoder) scopeField(raw []byte) field { return d.oneOf(raw, scopeSchema) }

// scope returns nil for no fields.
func (d *decoder) scope(fields []field) *scope {
	if len(fields) == 0 {
		return nil
	}
	s := new(scope)
	for _, f := range fields {
		d.terms++
		switch {
		case f.id == scopeKey && f.number >= uint64(len(d.tables.keys)):
			d.fail(malformed("the token trusts a key that it does not define"))
		case f.id == scopeKey:
			d.invalid(s.addKey(d.tables.keys[f.number]))
		case f.number == scopeAuthority:
			s.authority = true
		case f.number == scopePrevious:
			s.previous = true
		default:
			d.fail(ErrNewerDatalog)
		}
	}
	return s
}

func (d *decoder) fact(raw []byte) Fact {
	f := d.predicate(d.message(raw, factSchema).get(onlyField).data)
	if f.hasVariable() {
		d.fail(malformed("a fact of the token has a variable"))
	}
	return f
}

func (d *decoder) check(raw []byte) check {
	m := d.message(raw, checkSchema)
	d.terms++
	kind := m.get(checkType).number
	if kind >= uint64(len(checkKinds)) {
		d.fail(ErrNewerDatalog)
		return check{}
	}
	return check{checkKind(kind), each(m, checkQueries, func(raw []byte) query { return d.rule(raw, false) })}
}

func (d *decoder) rule(raw []byte, keepHead bool) query {
	m := d.message(raw, ruleSchema)
	d.terms++
	var q query
	if head := d.predicate(m.get(ruleHead).data); keepHead {
		q.head = head
	}
	q.body = each(m, ruleBody, d.predicate)
	q.expressions = each(m, ruleExpressions, d.expression)
	q.scope = d.scope(each(m, ruleScopes, d.scopeField))
	if q.scope == nil {
		q.scope = d.defaultScope
	}
	if d.err == nil {
		d.invalid(d.query(&q, d.current))
	}
	return q
}

func (d *decoder) predicate(raw []byte) Fact {
	m := d.message(raw, predicateSchema)
	d.terms++
	return Fact{Name: d.symbol(m.get(predicateName).number), Terms: each(m, predicateTerms, d.term)}
}

// enter bounds the recursion; call leave on the way out.
func (d *decoder) enter() {
	d.nesting++
	if d.nesting > maxNesting {
		d.fail(malformed("the token's Datalog is nested more than %d deep", maxNesting))
	}
}

func (d *decoder) leave() { d.nesting-- }

func (d *decoder) term(raw []byte) Term {
	d.terms++
	switch f := d.oneOf(raw, termSchema); f.id {
	case termVariable:
		return variable(d.symbol(f.number))
	case termInteger:
		return Integer(int64(f.number))
	case termString:
		return String(d.symbol(f.number))
	case termDate:
		return Term{kind: kindDate, n: int64(min(f.number, math.MaxInt64))}
	case termBytes:
		return Term{kind: kindBytes, s: string(f.data)}
	case termBool:
		return boolean(f.number != 0)
	case termNull:
		d.message(f.data, nil)
		return null
	case termSet:
		return d.collection(f.data, d.term, literalSet)
	case termArray:
		return d.collection(f.data, d.term, literalArray)
	case termMap:
		return d.collection(f.data, d.entry, literalMap)
	}
	return Term{}
}

func (d *decoder) collection(raw []byte, item func([]byte) Term, build func([]Term) (Term, error)) Term {
	d.enter()
	defer d.leave()
	t, err := build(each(d.message(raw, listSchema), onlyField, item))
	d.invalid(err)
	return t
}

func (d *decoder) entry(raw []byte) Term {
	m := d.message(raw, entrySchema)
	d.terms += 2 // the entry and its key
	f := d.oneOf(m.get(entryKey).data, mapKeySchema)
	key := Integer(int64(f.number))
	if f.id == mapKeyString {
		key = String(d.symbol(f.number))
	}
	return newEntry(key, d.term(m.get(entryValue).data))
}

func (d *decoder) symbol(index uint64) string {
	var s string
	switch {
	case index < uint64(len(defaultSymbols)):
		s = defaultSymbols[index]
	case index >= firstSymbol && index-firstSymbol < uint64(len(d.tables.symbols)):
		s = d.tables.symbols[index-firstSymbol]
	default:
		d.fail(malformed("the token uses a symbol that it does not define"))
	}
	d.expanded += len(s)
	if d.expanded > maxExpanded {
		d.fail(malformed("the token's Datalog is longer than %d bytes", maxExpanded))
		return ""
	}
	return s
}
