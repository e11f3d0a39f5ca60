package capability

import (
	"errors"
	"slices"
)

const (
	// maxSteps bounds one authorization. A step is about one comparison.
	maxSteps     = 150_000
	bytesPerStep = 64
	maxDerived   = 1000 // facts that rules may add
)

var errTooMuchWork = errors.New("the token's rules and checks take too much work")

// A world evaluates Datalog for one request. The first error that try_or does
// not catch stops it for good.
type world struct {
	blocks    []block
	functions map[string]externalFunction
	// scoped is set if any query has `trusting`. Otherwise facts need no origins,
	// since the world holds only those that the running block may see.
	scoped bool

	facts   []knownFact
	steps   int
	derived int
	err     error
	// Predicates with these names count as matched, to learn what is missing.
	assumed map[string]bool

	// These belong to the running query.
	goal    goal
	trusted origins
	matched bool                            // its predicates have matched
	values  [maxVariables + maxNesting]Term // its variables, then its closures' parameters
	bound   uint64                          // a bit for each of values that is set
}

type knownFact struct {
	Fact
	origin origins
}

// A goal says what to do with the matches of a query's predicates.
type goal uint8

const (
	findExample        goal = iota // stop at one for which the expressions hold
	findCounterexample             // stop at one for which they do not
	addFacts                       // add the head for each for which they hold
)

func (w *world) spend(steps int) bool {
	w.steps += steps
	if w.steps > maxSteps {
		w.fail(errTooMuchWork)
	}
	return w.err == nil
}

func (w *world) fail(err error) Term {
	if w.err == nil {
		w.err = err
	}
	return Term{}
}

// state adds the facts of one author.
func (w *world) state(author origins, facts []Fact) {
	for _, f := range facts {
		w.facts = append(w.facts, knownFact{f, w.originOf(f.Name, author, 0)})
	}
}

func (w *world) originOf(name string, author, sources origins) origins {
	if !w.scoped {
		return 0
	}
	return originOf(name, author, sources)
}

// derive applies the rules until they add nothing.
func (w *world) derive(ruleSets ...[]query) {
	for before := -1; before != len(w.facts) && w.err == nil; {
		before = len(w.facts)
		for _, rules := range ruleSets {
			for i := range rules {
				w.run(&rules[i], addFacts)
			}
		}
	}
}

// passes is false after an error.
func (w *world) passes(c check) bool {
	found := false
	for i := 0; i < len(c.queries) && !found; i++ {
		if c.kind == checkAll {
			found = !w.run(&c.queries[i], findCounterexample) && w.matched
		} else {
			found = w.run(&c.queries[i], findExample)
		}
	}
	return w.err == nil && found != (c.kind == rejectIf)
}

// run reports whether it has found what g asks for.
func (w *world) run(q *query, g goal) bool {
	if q.scope != nil && !w.spend(2+2*len(q.scope.keys)) {
		return false
	}
	w.goal = g
	w.trusted = q.trusts(w.blocks)
	w.matched = false
	w.bound = 0
	return w.search(q, 0, 0)
}

// search matches the query's predicates from the given one on. sources are the
// origins of the facts that the earlier ones have matched.
func (w *world) search(q *query, from int, sources origins) bool {
	if !w.spend(1) {
		return false
	}
	if from == len(q.body) {
		return w.onMatch(q, sources)
	}
	p := &q.body[from]
	if w.assumed != nil && w.spend(1+len(p.Name)/bytesPerStep) && w.assumed[p.Name] {
		return w.search(q, from+1, sources)
	}
	bound := w.bound
	for i := range w.facts {
		f := &w.facts[i]
		found := w.unify(p, f, w.trusted) && w.search(q, from+1, sources|f.origin)
		w.bound = bound
		if found || w.err != nil {
			return found
		}
	}
	return false
}

func (w *world) onMatch(q *query, sources origins) bool {
	w.matched = true
	for _, e := range q.expressions {
		if !w.holds(e) {
			return w.goal == findCounterexample
		}
	}
	if w.goal == addFacts {
		w.add(q.head, w.originOf(q.head.Name, q.author, sources))
	}
	return w.goal == findExample
}

// unify matches p with f, if all of f's origins are among the given ones.
func (w *world) unify(p *Fact, f *knownFact, among origins) bool {
	if !w.spend(1+len(p.Name)/bytesPerStep) || f.origin&^among != 0 || len(p.Terms) != len(f.Terms) || p.Name != f.Name {
		return false
	}
	for i, t := range p.Terms {
		if t.isVariable() {
			if bit := uint64(1) << t.n; w.bound&bit == 0 {
				w.values[t.n] = f.Terms[i]
				w.bound |= bit
				w.steps++
				continue
			}
			t = w.values[t.n]
		}
		cost := t.weight()
		if t.kind == kindSet && f.Terms[i].kind == kindArray {
			cost = t.asArray().weight()
		}
		if !w.spend(cost) || !t.equal(f.Terms[i]) {
			return false
		}
	}
	return true
}

// add states a rule's head, unless all who would see it see such a fact already.
func (w *world) add(head Fact, origin origins) {
	for i := range w.facts {
		if w.unify(&head, &w.facts[i], origin) || w.err != nil {
			return
		}
	}
	w.derived++
	if w.derived > maxDerived || !w.spend(4*len(head.Terms)) {
		w.fail(errTooMuchWork)
		return
	}
	head.Terms = slices.Clone(head.Terms)
	for i, t := range head.Terms {
		if t.isVariable() {
			head.Terms[i] = w.values[t.n]
		}
	}
	w.facts = append(w.facts, knownFact{head, origin})
}
