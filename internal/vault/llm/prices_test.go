package llm_test

import (
	"maps"
	"strings"
	"testing"

	"github.com/tollgate-gateway/tollgate/internal/vault/llm"
)

func TestPriceFileEncodings(t *testing.T) {
	wide := "\xff\xfe" + strings.Join(strings.Split(priceFile, ""), "\x00") + "\x00"
	for _, text := range []string{"\xef\xbb\xbf" + priceFile, wide, strings.NewReplacer(":1000}", ":1000.0}", "200000", `"200000"`).Replace(priceFile),
		"\n " + strings.ReplaceAll(priceFile, "\n", "\r\n") + "\r\n"} {
		if got, err := llm.ParsePrices([]byte(text)); err != nil || !maps.Equal(got, prices) || got["m"].CacheRead != 3e8 {
			t.Errorf("%.10q: got %v, %v", text, got, err)
		}
	}
}

var badPrices = map[string]string{
	``:                                  "empty",
	`{}`:                                "no model",
	`[]`:                                "not an object",
	"{\n\"m\":{\"input\":3,}}":          "line 2",
	`{"m":3}`:                           `model "m": want an object`,
	`{"m ":{"input":3}}`:                "no spaces",
	`{"m":{"output":3}}`:                `"input" price is missing`,
	`{"m":{"input":3,"max_output":9}}`:  `"output" price is missing`,
	`{"m":{"input":3,"outptu":9}}`:      `"outptu": unknown field`,
	`{"m":{"input":null}}`:              "want dollars",
	`{"m":{"input":-1}}`:                "no sign",
	`{"m":{"input":1e7}}`:               "at most a million",
	`{"m":{"input":1,"input":0}}`:       "twice",
	`{"m":{"input":1},"m":{"input":0}}`: "twice",
	`{"m":{"input":1,"max_input":1.5}}`: "whole number",
}

func TestBadPriceFiles(t *testing.T) {
	for text, want := range badPrices {
		if _, err := llm.ParsePrices([]byte(text)); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%s: got %v, want %q", text, err, want)
		}
	}
}

func FuzzParsePrices(f *testing.F) {
	f.Add(priceFile)
	for text := range badPrices {
		f.Add(text)
	}
	f.Fuzz(func(t *testing.T, text string) {
		got, err := llm.ParsePrices([]byte(text))
		if (err == nil) != (len(got) > 0) {
			t.Fatalf("got %v, %v", got, err)
		}
		for _, p := range got {
			if min(p.Input, p.Output, p.CacheRead, p.CacheWrite, p.CacheWrite1h) < 0 {
				t.Fatalf("negative price: %+v", p)
			}
		}
	})
}
