/* The solver as a co-simulation unit of FMI 2.0.
 *
 * The inputs are the parameters, and the outputs the variables, the objective, the KKT error and `certified`. Once an
 * input has changed, the next step or reading of an output solves, from the last answer.
 */

#include "myproblem.c"

#include <stdlib.h>

#ifdef _WIN32
#define FMI_EXPORT __declspec(dllexport) int
#define FMI_POINTER __declspec(dllexport) void *
#else
#define FMI_EXPORT __attribute__((visibility("default"))) int
#define FMI_POINTER __attribute__((visibility("default"))) void *
#endif

enum { FMI_OK, FMI_WARNING, FMI_DISCARD, FMI_ERROR };
enum { FMI_CO_SIMULATION = 1 };

/* The value references of the reals. `certified` is the only Boolean. */
enum {
    FIRST_VARIABLE = MYPROBLEM_PARAMETERS,
    OBJECTIVE_VALUE = FIRST_VARIABLE + MYPROBLEM_VARIABLES,
    ERROR_VALUE = OBJECTIVE_VALUE + 1
};

typedef struct {
    void (*log)(void *environment, const char *instance, int status, const char *category, const char *message, ...);
    void *unused[3];
    void *environment;
} Callbacks;

typedef struct {
    Callbacks callbacks;
    char name[64];
    bool is_due;
    double p[MYPROBLEM_PARAMETERS + 1];
    myproblem_result result;
    myproblem_workspace work;
} Unit;

/* @unit */

static int complain(const Unit *unit, int status, const char *message) {
    const char *category = status == FMI_ERROR ? "logStatusError" : "logStatusWarning";
    if (unit->callbacks.log) unit->callbacks.log(unit->callbacks.environment, unit->name, status, category, message);
    return status;
}

static int bring_up_to_date(Unit *unit) {
    if (!unit->is_due) return FMI_OK;
    unit->is_due = false;
    if (myproblem_continue(&unit->work, unit->p, &unit->result)) return FMI_OK;
    return unit->result.status < 0 ? complain(unit, FMI_ERROR, "An input is not finite.") : FMI_OK;
}

FMI_POINTER fmi2GetTypesPlatform(void) { return "default"; }
FMI_POINTER fmi2GetVersion(void) { return "2.0"; }

FMI_EXPORT fmi2Reset(Unit *unit) {
    memcpy(unit->p, START_VALUES, sizeof unit->p);
    myproblem_init(&unit->work);
    unit->is_due = true;
    return FMI_OK;
}

FMI_POINTER fmi2Instantiate(const char *name, int type, const char *guid, const char *resources,
                            const Callbacks *callbacks, int is_visible, int logs) {
    (void)resources, (void)is_visible, (void)logs;
    Unit *unit = type == FMI_CO_SIMULATION && guid && !strcmp(guid, GUID) ? calloc(1, sizeof *unit) : NULL;
    if (!unit) return NULL;
    if (callbacks) unit->callbacks = *callbacks;
    if (name) strncpy(unit->name, name, sizeof unit->name - 1);
    fmi2Reset(unit);
    return unit;
}

FMI_EXPORT fmi2FreeInstance(Unit *unit) {
    free(unit);
    return FMI_OK;
}

FMI_EXPORT fmi2SetReal(Unit *unit, const unsigned *references, size_t count, const double *values) {
    for (size_t k = 0; k < count; k++) {
        if (references[k] + 1 > FIRST_VARIABLE) return complain(unit, FMI_ERROR, "Only an input can be set.");
        unit->is_due |= unit->p[references[k]] != values[k];
        unit->p[references[k]] = values[k];
    }
    return FMI_OK;
}

FMI_EXPORT fmi2GetReal(Unit *unit, const unsigned *references, size_t count, double *values) {
    for (size_t k = 0; k < count; k++) {
        if (references[k] > ERROR_VALUE) return complain(unit, FMI_ERROR, "There is no such variable.");
        const int at = (int)references[k];
        if (at >= FIRST_VARIABLE && bring_up_to_date(unit)) return FMI_ERROR;
        if (at < FIRST_VARIABLE) values[k] = unit->p[at];
        else if (at < OBJECTIVE_VALUE) values[k] = unit->result.primal[at - FIRST_VARIABLE];
        else values[k] = at == OBJECTIVE_VALUE ? unit->result.objective : unit->result.kkt_error;
    }
    return FMI_OK;
}

FMI_EXPORT fmi2GetBoolean(Unit *unit, const unsigned *references, size_t count, int *values) {
    for (size_t k = 0; k < count; k++) {
        if (references[k]) return complain(unit, FMI_ERROR, "There is no such variable.");
        if (bring_up_to_date(unit)) return FMI_ERROR;
        values[k] = unit->result.certified;
    }
    return FMI_OK;
}

FMI_EXPORT fmi2DoStep(Unit *unit, double time, double step, int is_final) {
    (void)time, (void)step, (void)is_final;
    return bring_up_to_date(unit);
}

/* The standard asks for the rest, though there is nothing for them to do. Their further arguments are never read. */
#define RETURNING(status, function)                                                                                    \
    FMI_EXPORT function(Unit *unit) {                                                                                  \
        (void)unit;                                                                                                    \
        return status;                                                                                                 \
    }
#define WITHOUT_VARIABLES(function)                                                                                    \
    FMI_EXPORT function(Unit *unit, const unsigned *references, size_t count, const void *values) {                    \
        (void)references, (void)values;                                                                                \
        return count ? complain(unit, FMI_ERROR, "There is no such variable.") : FMI_OK;                               \
    }

WITHOUT_VARIABLES(fmi2GetInteger)
WITHOUT_VARIABLES(fmi2GetString)
WITHOUT_VARIABLES(fmi2SetInteger)
WITHOUT_VARIABLES(fmi2SetBoolean)
WITHOUT_VARIABLES(fmi2SetString)
RETURNING(FMI_OK, fmi2SetDebugLogging)
RETURNING(FMI_OK, fmi2SetupExperiment)
RETURNING(FMI_OK, fmi2EnterInitializationMode)
RETURNING(FMI_OK, fmi2ExitInitializationMode)
RETURNING(FMI_OK, fmi2Terminate)
RETURNING(FMI_DISCARD, fmi2GetStatus)
RETURNING(FMI_DISCARD, fmi2GetRealStatus)
RETURNING(FMI_DISCARD, fmi2GetIntegerStatus)
RETURNING(FMI_DISCARD, fmi2GetBooleanStatus)
RETURNING(FMI_DISCARD, fmi2GetStringStatus)
RETURNING(FMI_ERROR, fmi2CancelStep)
RETURNING(FMI_ERROR, fmi2GetFMUstate)
RETURNING(FMI_ERROR, fmi2SetFMUstate)
RETURNING(FMI_ERROR, fmi2FreeFMUstate)
RETURNING(FMI_ERROR, fmi2SerializedFMUstateSize)
RETURNING(FMI_ERROR, fmi2SerializeFMUstate)
RETURNING(FMI_ERROR, fmi2DeSerializeFMUstate)
RETURNING(FMI_ERROR, fmi2GetDirectionalDerivative)
RETURNING(FMI_ERROR, fmi2SetRealInputDerivatives)
RETURNING(FMI_ERROR, fmi2GetRealOutputDerivatives)
