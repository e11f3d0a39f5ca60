package capability

import (
	"errors"
	"slices"
	"strings"
	"testing"

	"github.com/tollgate-gateway/tollgate/verify"
)

func TestBlocksAreScreened(t *testing.T) {
	version := numberField(blockVersion, datalog33)
	name := numberField(predicateName, 0)
	fact := func(term ...[]byte) []byte {
		return slices.Concat(version, dataField(blockFacts, dataField(onlyField, name, dataField(predicateTerms, term...))))
	}
	checkOf := func(query []byte) []byte {
		return slices.Concat(version, dataField(blockChecks, dataField(checkQueries, dataField(ruleHead, name), query)))
	}
	expression := func(operations ...[]byte) []byte {
		return checkOf(dataField(ruleExpressions, repeatedField(onlyField, operations, slices.Clone)))
	}
	binary := func(o operator) []byte { return dataField(operationBinary, numberField(operatorCode, uint64(o))) }
	yes := dataField(operationValue, numberField(termBool, 1))
	closure := asClosure(nil, [][]byte{yes})[0]
	deepArray, deepClosure := dataField(termNull), [][]byte{yes}
	for range maxNesting + 1 {
		deepArray = dataField(termArray, dataField(onlyField, deepArray))
		deepClosure = [][]byte{yes, asClosure(nil, deepClosure)[0], binary(opAnd)}
	}
	var keys []publicKey
	for i := range maxKeys + 1 {
		keys = append(keys, testSigner(algorithmEd25519, byte(i)).public)
	}

	for about, c := range map[string]struct {
		contents []byte
		want     string
	}{
		"newer version":     {numberField(blockVersion, datalog33+1), "newer Datalog than 3.3"},
		"older version":     {numberField(blockVersion, datalog30-1), "older"},
		"field of a block":  {slices.Concat(version, numberField(15, 1)), "newer Datalog than 3.3"},
		"kind of term":      {fact(numberField(termMap+1, 1)), "newer Datalog than 3.3"},
		"kind of check":     {slices.Concat(version, dataField(blockChecks, numberField(checkType, 3))), "newer Datalog than 3.3"},
		"kind of scope":     {checkOf(dataField(ruleScopes, numberField(scopeType, 2))), "newer Datalog than 3.3"},
		"operator":          {expression(yes, yes, binary(opTryOr+1)), "newer Datalog than 3.3"},
		"field twice":       {slices.Concat(version, version), "twice"},
		"two values":        {fact(numberField(termBool, 1), numberField(termInteger, 1)), "several"},
		"undefined symbol":  {fact(numberField(termString, 1<<63)), "does not define"},
		"repeated symbol":   {slices.Concat(version, dataField(blockSymbols, []byte("read"))), "repeated"},
		"undefined key":     {checkOf(dataField(ruleScopes, numberField(scopeKey, 0))), "does not define"},
		"many keys":         {slices.Concat(version, repeatedField(blockKeys, keys, publicKey.encode)), "more than 32"},
		"nested variable":   {fact(dataField(termArray, dataField(onlyField, numberField(termVariable, 0)))), "cannot hold a variable"},
		"deep array":        {fact(deepArray), "nested"},
		"deep closure":      {expression(deepClosure...), "nested"},
		"closure as result": {expression(closure), "one value"},
		"closure as value":  {expression(yes, closure, binary(opEqual)), "closure"},
		"value as closure":  {expression(yes, yes, binary(opAnd)), "closure"},
		"no parameter":      {expression(yes, closure, binary(opAny)), "parameters"},
		"no operand":        {expression(yes, binary(opAdd)), "lacks an operand"},
		"nameless extern":   {expression(yes, yes, binary(opBinaryExtern)), "lacks its name"},
	} {
		t.Run(about, func(t *testing.T) {
			_, err := Verify(appendRaw(minted("user(1)"), signedBlock{contents: c.contents}, partner), root)
			wantError(t, err, c.want)
		})
	}
}

func TestEnvelopesAreScreened(t *testing.T) {
	text := appendThirdParty(minted("user(1)"), partner, "user(2)")
	for want, change := range map[string]func(*envelope){
		"wrong length":       func(e *envelope) { e.secret = []byte{1} },
		"does not know":      func(e *envelope) { e.last().format = 2 },
		"newer Datalog":      func(e *envelope) { e.last().nextKey.algorithm = 2 },
		"signature format 1": func(e *envelope) { e.last().format = 0 },
		"first block":        func(e *envelope) { e.blocks = e.blocks[1:] },
	} {
		e := must(openEnvelope(text))
		change(e)
		_, err := Verify(must(e.text()), root)
		wantError(t, err, want)
	}
	_, err := Verify(strings.Repeat("A", MaxSize+1), root)
	wantError(t, err, "longer than")
}

// The holder signs each of these properly; only the third party's signature is wrong.
func TestAThirdPartysSignatureCounts(t *testing.T) {
	base := minted("user(1)")
	for _, party := range []signer{partner, auditor} {
		genuine := *must(openEnvelope(appendThirdParty(base, party, "user(2)"))).last()
		altered, renamed := genuine, genuine
		altered.contents = must(openEnvelope(appendThirdParty(base, party, "user(3)"))).last().contents
		renamed.externalKey = testSigner(party.public.algorithm, 9).public
		if _, err := Verify(appendRaw(base, genuine, partner), root); err != nil {
			t.Fatal(err)
		}
		for about, text := range map[string]string{
			"altered":          appendRaw(base, altered, partner),
			"another's key":    appendRaw(base, renamed, partner),
			"in another token": appendRaw(minted("user(1)"), genuine, partner),
		} {
			if _, err := Verify(text, root); !errors.Is(err, verify.ErrSignature) {
				t.Errorf("%s: got %v", about, err)
			}
		}
	}
}

func TestTheLowestVersionIsWritten(t *testing.T) {
	for source, want := range map[string][2]uint64{
		`check if user($u), $u == 1 && $u != 2 || [1].contains($u)`: {datalog30, 0},
		`check all user($u), $u > 0`:                                {datalog31, 0},
		`check if 1 & 1 === 1`:                                      {datalog31, 0},
		`check if true trusting previous`:                           {datalog31, 0},
		`check if 1 < 2 // datalog 3.3`:                             {datalog30, 0},
		`check if 1 == 1 // datalog 3.3`:                            {datalog33, 1},
		`reject if false`:                                           {datalog33, 1},
		`v(null)`:                                                   {datalog33, 1},
		`v({null})`:                                                 {datalog33, 1},
		`v([1, "a"])`:                                               {datalog33, 1},
		`check if {1: 2}.length() > 0`:                              {datalog33, 1},
	} {
		b := must(openEnvelope(minted("user(1)", source))).last()
		version := new(reader).message(b.contents, blockSchema).get(blockVersion).number
		if got := [2]uint64{version, b.format}; got != want {
			t.Errorf("%s: got version and signature format %v, want %v", source, got, want)
		}
	}
}
