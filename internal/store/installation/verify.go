package installation

import (
	"crypto/ed25519"
	"encoding/hex"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"strings"

	"github.com/tollgate-gateway/tollgate/internal/util/textenc"
)

// MaxReportSize is room for the largest report, indented deeply and saved as UTF-16.
const MaxReportSize = 64 << 20

const formatField = "tollgate_site_report"

// Errors from [Verify], besides [ErrNewer].
var (
	ErrNotReport = errors.New("it is not a site report")
	ErrAltered   = errors.New("the report has been altered or damaged")
)

// IsReport reports whether file is meant as a report, intact or not.
func IsReport(file []byte) bool {
	text := textenc.Decode(file)
	return strings.Contains(text, `"`+formatField+`"`) || strings.Contains(text, `"installation_id"`) && strings.Contains(text, `"signature"`)
}

// Verify returns the report in file if the key that it names has signed it. The
// signature covers the values, and not the encoding, the spacing or the order of fields.
func Verify(file []byte) (*Report, error) {
	if !IsReport(file) {
		return nil, ErrNotReport
	}
	fields, err := parseObject(textenc.Trim(textenc.Decode(file)))
	if err != nil {
		return nil, fmt.Errorf("%w: %w", ErrAltered, err)
	}
	version, _ := fields[formatField].(json.Number)
	if n, _ := version.Int64(); n > reportFormat {
		return nil, fmt.Errorf("the report has format %d, and this release reads %d: %w", n, reportFormat, ErrNewer)
	}
	public, signature := hexField(fields, "public_key"), hexField(fields, "signature")
	if len(public) != ed25519.PublicKeySize || len(signature) != ed25519.SignatureSize {
		return nil, fmt.Errorf("%w: its public key or its signature is missing or malformed", ErrAltered)
	}
	delete(fields, "signature")
	signed := canonical(fields)
	if !ed25519.Verify(public, append([]byte(signingContext), signed...), signature) {
		return nil, fmt.Errorf("%w: its signature does not match its content", ErrAltered)
	}
	r := new(Report)
	if err := json.Unmarshal(signed, r); err != nil || r.Format != reportFormat || r.Sequence <= int64(len(r.Earlier)) {
		return nil, fmt.Errorf("%w: it is signed, but no gateway writes such a report", ErrAltered)
	}
	// Go reads field names in any case, so these two must be the ones that were checked.
	r.PublicKey, r.Signature = hex.EncodeToString(public), hex.EncodeToString(signature)
	return r, nil
}

func hexField(fields map[string]any, name string) []byte {
	text, _ := fields[name].(string)
	value, err := hex.DecodeString(text)
	if err != nil {
		return nil
	}
	return value
}

// canonical is what is signed: JSON with no spaces, and each object's fields in order.
func canonical(fields map[string]any) []byte {
	text, _ := json.Marshal(fields) // it came from JSON
	return text
}

// parseObject is stricter than encoding/json in refusing a field that comes twice,
// of which a person would read the first and a program the last.
func parseObject(text string) (map[string]any, error) {
	d := json.NewDecoder(strings.NewReader(text))
	d.UseNumber()
	value, err := parseValue(d, 0)
	if errors.Is(err, io.EOF) || errors.Is(err, io.ErrUnexpectedEOF) {
		return nil, errors.New("it is cut short")
	}
	if err != nil {
		return nil, fmt.Errorf("it is not the JSON that was written: %w", err)
	}
	fields, isObject := value.(map[string]any)
	if _, err := d.Token(); !isObject || !errors.Is(err, io.EOF) {
		return nil, errors.New("the file holds more than the report")
	}
	return fields, nil
}

func parseValue(d *json.Decoder, depth int) (any, error) {
	const maxDepth = 16
	token, err := d.Token()
	open, nested := token.(json.Delim)
	if err != nil || !nested {
		return token, err
	}
	if depth > maxDepth {
		return nil, errors.New("it is nested too deeply")
	}
	list, fields := []any{}, map[string]any{}
	for d.More() {
		var name json.Token
		if open == '{' {
			if name, err = d.Token(); err != nil {
				return nil, err
			}
		}
		value, err := parseValue(d, depth+1)
		if err != nil {
			return nil, err
		}
		key, named := name.(string)
		if _, repeated := fields[key]; repeated {
			return nil, fmt.Errorf("the field %.40q comes twice", key)
		}
		if named {
			fields[key] = value
		} else {
			list = append(list, value)
		}
	}
	if _, err = d.Token(); open == '{' {
		return fields, err
	}
	return list, err
}
