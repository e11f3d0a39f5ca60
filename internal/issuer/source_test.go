package issuer

import (
	"context"
	"errors"
	"testing"

	"github.com/tollgate-gateway/tollgate/verify"
)

type stub struct {
	fit   Fit
	knows bool
	err   error
}

type named struct {
	stub
	name  rune
	asked *string
}

func (s named) Fit(string) Fit                     { return s.fit }
func (s named) Knows(context.Context, *Query) bool { return s.knows }

func (s named) Resolve(context.Context, *Query) (*verify.License, error) {
	*s.asked += string(s.name)
	return &verify.License{}, s.err
}

func TestSet(t *testing.T) {
	says := func(err error) stub { return stub{fit: Maybe, err: err} }
	unknown, down, good := says(verify.ErrUnknown), says(verify.ErrUnavailable), says(nil)
	for name, c := range map[string]struct {
		stubs []stub
		asked string
		want  error
	}{
		"nothing fits":               {[]stub{{fit: Never}}, "", verify.ErrMalformed},
		"only the best fit is asked": {[]stub{good, {fit: Surely, err: verify.ErrSignature}, good}, "b", verify.ErrSignature},
		"in order":                   {[]stub{unknown, down, good, good}, "abc", nil},
		"the one that knows first":   {[]stub{unknown, unknown, {Maybe, true, verify.ErrProduct}}, "cab", verify.ErrProduct},
		"an outage is not unknown":   {[]stub{unknown, down, says(verify.ErrProduct)}, "abc", verify.ErrUnavailable},
		"a refusal is final":         {[]stub{down, says(verify.ErrSuspended), good}, "ab", verify.ErrSuspended},
	} {
		var set Set
		var asked string
		for i, s := range c.stubs {
			set = append(set, named{s, 'a' + rune(i), &asked})
		}
		lic, _, err := set.Resolve(t.Context(), &Query{})
		if !errors.Is(err, c.want) || asked != c.asked || (lic == nil) != (err != nil) {
			t.Errorf("%s: got %v after asking %q", name, err, asked)
		}
	}
}
