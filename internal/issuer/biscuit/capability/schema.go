package capability

// The messages of the specification's schema.proto that a token holds. A
// constant is a field's number, and a schema says how each field is written.

const (
	tokenRootKeyID = 1
	tokenAuthority = 2
	tokenBlocks    = 3
	tokenProof     = 4

	signedContents  = 1
	signedNextKey   = 2
	signedSignature = 3
	signedExternal  = 4
	signedFormat    = 5

	externalSignature = 1
	externalKey       = 2

	keyAlgorithm = 1
	keyBytes     = 2

	proofSecret = 1
	proofSeal   = 2

	blockSymbols = 1
	blockContext = 2
	blockVersion = 3
	blockFacts   = 4
	blockRules   = 5
	blockChecks  = 6
	blockScopes  = 7
	blockKeys    = 8

	scopeType = 1
	scopeKey  = 2

	ruleHead        = 1
	ruleBody        = 2
	ruleExpressions = 3
	ruleScopes      = 4

	checkQueries = 1
	checkType    = 2

	predicateName  = 1
	predicateTerms = 2

	termVariable = 1
	termInteger  = 2
	termString   = 3
	termDate     = 4
	termBytes    = 5
	termBool     = 6
	termSet      = 7
	termNull     = 8
	termArray    = 9
	termMap      = 10

	entryKey   = 1
	entryValue = 2

	mapKeyInteger = 1
	mapKeyString  = 2

	operationValue   = 1
	operationUnary   = 2
	operationBinary  = 3
	operationClosure = 4

	operatorCode     = 1
	operatorFunction = 2

	closureParameters = 1
	closureOperations = 2

	// onlyField is that of a fact, a set, an array, a map and an expression.
	onlyField = 1
)

// The values of scopeType.
const (
	scopeAuthority = 0
	scopePrevious  = 1
)

// The values of blockVersion.
const (
	datalog30 = 3
	datalog31 = 4
	datalog32 = 5
	datalog33 = 6
)

var (
	tokenSchema = schema{tokenRootKeyID: number, tokenAuthority: data | required, tokenBlocks: data | repeated, tokenProof: data | required}

	signedSchema = schema{
		signedContents: data | required, signedNextKey: data | required, signedSignature: data | required,
		signedExternal: data, signedFormat: number,
	}
	externalSchema = schema{externalSignature: data | required, externalKey: data | required}
	keySchema      = schema{keyAlgorithm: number | required, keyBytes: data | required}
	proofSchema    = schema{proofSecret: data, proofSeal: data}

	blockSchema = schema{
		blockSymbols: data | repeated, blockContext: data, blockVersion: number, blockFacts: data | repeated,
		blockRules: data | repeated, blockChecks: data | repeated, blockScopes: data | repeated, blockKeys: data | repeated,
	}
	scopeSchema     = schema{scopeType: number, scopeKey: number}
	factSchema      = schema{onlyField: data | required}
	ruleSchema      = schema{ruleHead: data | required, ruleBody: data | repeated, ruleExpressions: data | repeated, ruleScopes: data | repeated}
	checkSchema     = schema{checkQueries: data | repeated, checkType: number}
	predicateSchema = schema{predicateName: number | required, predicateTerms: data | repeated}

	termSchema = schema{
		termVariable: number, termInteger: number, termString: number, termDate: number, termBytes: data,
		termBool: number, termSet: data, termNull: data, termArray: data, termMap: data,
	}
	listSchema      = schema{onlyField: data | repeated}
	entrySchema     = schema{entryKey: data | required, entryValue: data | required}
	mapKeySchema    = schema{mapKeyInteger: number, mapKeyString: number}
	operationSchema = schema{operationValue: data, operationUnary: data, operationBinary: data, operationClosure: data}
	operatorSchema  = schema{operatorCode: number | required, operatorFunction: number}
	closureSchema   = schema{closureParameters: number | repeated, closureOperations: data | repeated}
)

// firstSymbol is the index of a token's first symbol of its own.
const firstSymbol = 1024

// defaultSymbols are the strings that every token has, from index 0.
var defaultSymbols = []string{
	"read", "write", "resource", "operation", "right", "time", "role", "owner", "tenant", "namespace",
	"user", "team", "service", "admin", "email", "group", "member", "ip_address", "client", "client_ip",
	"domain", "path", "version", "cluster", "node", "hostname", "nonce", "query",
}
