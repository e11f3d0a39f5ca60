package vaultapi

import (
	"net/http"
	"reflect"
	"testing"

	"github.com/google/uuid"

	"github.com/tollgate-gateway/tollgate/policy"
)

func TestTermsTravelInHeaders(t *testing.T) {
	id := uuid.NewString()
	for _, terms := range []Terms{
		{License: "l", Meter: "m", Sponsor: id, Budgets: policy.Limits{{Kind: policy.Budget, Max: 5, Period: policy.Day}}},
		{Sponsor: "Müller & Söhne; markup=0.1"},
		{Sponsor: id, Markup: 1_250_000_000},
		{Sponsor: id, Models: [][]string{{"a*", "b=c"}, {"*"}}},
	} {
		h := http.Header{}
		terms.Write(h)
		if got, err := ReadTerms(h); err != nil || !reflect.DeepEqual(got, terms) {
			t.Errorf("%v: got %+v, %v", h, got, err)
		}
		// The first release reads the header as a UUID, and must take no terms that it would ignore.
		if _, err := uuid.Parse(h.Get(sponsorHeader)); (err == nil) != (terms.License != "") {
			t.Errorf("%v: an older vault says %v", h, err)
		}
	}
	if _, err := ReadTerms(http.Header{sponsorHeader: {id + ";novelty=1"}}); err == nil {
		t.Error("a newer gateway's term is ignored")
	}
}

func TestModelPatterns(t *testing.T) {
	terms := Terms{Models: [][]string{{"gpt-*-mini", "meta/*", "o3", "a*a"}, {"*i", "*/*", "o*", "a*"}}}
	for model, want := range map[string]bool{
		"gpt-4o-mini": true, "gpt-mini": false, "gpt-4o-mini-tts": false, "meta/llama/3": true, "o3": true, "o3-pro": false, "O3": false, "a": false, "aa": true,
	} {
		if terms.Allows(model) != want {
			t.Errorf("%s: want %t", model, want)
		}
	}
	terms.Models = [][]string{{"a"}, {"b"}}
	if terms.Allows("a") {
		t.Error("only one list holds")
	}
}
