// Package style is the stylesheet that the gateway's pages share: colors for light
// and dark, type, forms, cards, tables and dialogs. A page puts [CSS] in a style
// element before its own rules, and names that element in its policy with [Hash].
package style

import (
	"crypto/sha256"
	_ "embed" // for the stylesheet
	"encoding/base64"
	"html/template"
	"strings"
)

// CSS is the stylesheet. It loads no font and no image.
//
//go:embed style.css
var CSS string

//go:embed customer.css
var customerRules string

// Customer is [CSS] with the rules of the pages that customers see: the key page and the account page.
var Customer = CSS + customerRules

// Funcs gives a template {{stylesheet}}, which is [Customer] byte for byte, as its hash needs.
var Funcs = template.FuncMap{
	"stylesheet": func() template.CSS { return template.CSS(Customer) },
}

// Hash returns the source by which a Content-Security-Policy allows an inline
// style or script with that text.
func Hash(text string) string {
	sum := sha256.Sum256([]byte(strings.ReplaceAll(text, "\r\n", "\n"))) // as a browser reads it
	return "'sha256-" + base64.StdEncoding.EncodeToString(sum[:]) + "'"
}
