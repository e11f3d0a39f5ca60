package main

import (
	"encoding/json"
	"strings"
	"testing"
)

var charges = map[string]string{
	`{"amount":"99.50","currency":"EUR"}`:                        `"9950","EUR"`,
	`{"amount":99.5,"currency":"eur"}`:                           `"9950","EUR"`,
	`{"note":{"amount":1}, "amount" : 100, "currency":"USD"}`:    `"10000","USD"`,
	`{"amount":0.05,"currency":"EUR"}`:                           `"5","EUR"`,
	`{"amount":999999999999999.99,"currency":"EUR"}`:             `"99999999999999999","EUR"`,
	`{"amount":1,"amount":999,"currency":"EUR"}`:                 "",
	`{"amount":1,"\u0061mount":999,"currency":"EUR"}`:            "",
	`{"amount":1,"AMOUNT":999,"currency":"EUR"}`:                 "",
	`{"amount":1,"amount\u0000":999,"currency":"EUR"}`:           "",
	`{"amount":1,"currency":"EUR","Currency":"KWD"}`:             "",
	`{"amount":-5,"currency":"EUR"}`:                             "",
	`{"amount":"-0.01","currency":"EUR"}`:                        "",
	`{"amount":1e9,"currency":"EUR"}`:                            "",
	`{"amount":"1.000","currency":"EUR"}`:                        "",
	`{"amount":"010","currency":"EUR"}`:                          "",
	`{"amount":184467440737095517,"currency":"EUR"}`:             "",
	`{"amount":[1],"currency":"EUR"}`:                            "",
	`{"amount":1}`:                                               "",
	`{"amount":1,"currency":"EUR"`:                               "",
	`{"amount":1,"currency":"EUR"}{"amount":9,"currency":"EUR"}`: "",
	`[{"amount":1,"currency":"EUR"}]`:                            "",
	``:                                                           "",
}

func TestFacts(t *testing.T) {
	for body, args := range charges {
		want := noFacts
		if args != "" {
			want = `[{"fact":"charge","args":[` + args + `]}]`
		}
		if got := facts([]byte(body)); got != want {
			t.Errorf("%s: got %s, want %s", body, got, want)
		}
	}
}

func FuzzFacts(f *testing.F) {
	for body := range charges {
		f.Add([]byte(body))
	}
	f.Fuzz(func(t *testing.T, body []byte) {
		got := facts(body)
		if !json.Valid([]byte(got)) || strings.Contains(got, "-") || got != noFacts && !json.Valid(body) {
			t.Errorf("%q gave %s", body, got)
		}
	})
}
