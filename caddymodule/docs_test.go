package caddymodule_test

import (
	"bytes"
	"cmp"
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"
)

var (
	codeBlock = regexp.MustCompile("(?ms)^```(caddyfile|json)\n(.*?)^```")
	// complete tells a configuration from a fragment: it opens a global block
	// or a site whose address has a dot or a colon, or it is JSON with apps.
	complete = map[string]*regexp.Regexp{
		"caddyfile": regexp.MustCompile(`(?m)^((localhost|[^\s#]*[.:]).* )?\{$`),
		"json":      regexp.MustCompile(`"apps":`),
	}
	envPlaceholder = regexp.MustCompile(`\{env\.(\w+)\}`)
)

func TestExampleLoadsOnItsOwn(t *testing.T) {
	example, err := os.ReadFile("../Caddyfile.example")
	must(t, err)
	t.Chdir(t.TempDir())
	config, err := adapt(example)
	must(t, err)
	must(t, load(t, config))
}

var (
	link      = regexp.MustCompile(`\]\(([^):#]*)(?:#([^)]*))?\)`)
	heading   = regexp.MustCompile(`(?m)^#+ (.*)$`)
	notInSlug = regexp.MustCompile(`[^\w -]`)
)

func TestDocsLinksLead(t *testing.T) {
	pages, _ := filepath.Glob("../docs/*.md")
	for _, page := range append(pages, "../README.md") {
		text, err := os.ReadFile(page)
		must(t, err)
		for _, m := range link.FindAllStringSubmatch(string(text), -1) {
			target := filepath.Join(filepath.Dir(page), cmp.Or(m[1], filepath.Base(page)))
			_, err := os.Stat(target)
			content, _ := os.ReadFile(target) // a directory has no headings
			if err != nil || m[2] != "" && !slices.ContainsFunc(heading.FindAllStringSubmatch(string(content), -1), func(h []string) bool {
				return strings.ReplaceAll(notInSlug.ReplaceAllString(strings.ToLower(h[1]), ""), " ", "-") == m[2]
			}) {
				t.Errorf("%s: %s leads nowhere", page, m[0])
			}
		}
	}
}

// TestDocsLoad loads each complete configuration in the docs. They may name
// keys/issuer.pub, install.token and any environment variable.
func TestDocsLoad(t *testing.T) {
	root, err := filepath.Abs("..")
	must(t, err)
	pages, _ := filepath.Glob(filepath.Join(root, "docs", "*.md"))
	key, err := os.ReadFile("testdata/issuer.pub")
	must(t, err)
	t.Chdir(t.TempDir())
	must(t, os.Mkdir("keys", 0o700))
	must(t, os.WriteFile("keys/issuer.pub", key, 0o600))
	must(t, os.WriteFile("install.token", []byte("a-token-of-some-length\n"), 0o600))

	found := 0
	for _, page := range append(pages, filepath.Join(root, "README.md")) {
		text, err := os.ReadFile(page)
		must(t, err)
		for _, at := range codeBlock.FindAllSubmatchIndex(text, -1) {
			language, config := string(text[at[2]:at[3]]), text[at[4]:at[5]]
			if !complete[language].Match(config) {
				continue
			}
			found++
			t.Run(fmt.Sprintf("%s:%d", filepath.Base(page), 1+bytes.Count(text[:at[0]], []byte("\n"))), func(t *testing.T) {
				for _, m := range envPlaceholder.FindAllStringSubmatch(string(config), -1) {
					value := "6b1f0c1e-52a7-4c0b-9d55-0e8f3a7c2d41" // serves as an account, a product or a secret
					if strings.HasSuffix(m[1], "PUBLIC_KEY") {
						value = string(key)
					}
					if strings.HasPrefix(m[1], "NOTIFY_") || m[1] == "STRIPE_WEBHOOK_SECRET" {
						value = "whsec_" + strings.Repeat("A", 32)
					}
					if m[1] == "STRIPE_API_KEY" {
						value = "sk_test_docs"
					}
					t.Setenv(m[1], value)
				}
				if language == "caddyfile" {
					config, err = adapt(config)
					must(t, err)
				}
				must(t, load(t, config))
			})
		}
	}
	if found == 0 {
		t.Error("no configuration found")
	}
}
