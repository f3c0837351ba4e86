/* Calls kfjax's handler once, as XLA does, on a machine that has no XLA.

   It reads the length of the call's table, the numbers of arguments and results, the size of each
   array, the table, and the arguments. It writes the results. NAME_AT is the place of the kernel's
   name in the table. */
#include <pthread.h>
#include <stdio.h>
#include <stdlib.h>

#include "xla/ffi/api/c_api.h"

XLA_FFI_Error *handler(XLA_FFI_CallFrame *);
void **enlist(int64_t, int64_t);
void group(void);

static void *state;
static pthread_t pool[64];
static int threads;

static XLA_FFI_Error *set_state(XLA_FFI_State_Set_Args *args) { state = args->state; return NULL; }
static XLA_FFI_Error *get_state(XLA_FFI_State_Get_Args *args) { args->state = state; return NULL; }

static XLA_FFI_Error *schedule(XLA_FFI_ThreadPool_Schedule_Args *args) {
    pthread_create(&pool[threads++], NULL, (void *(*)(void *))args->task, args->data);
    return NULL;
}

static XLA_FFI_Error *fail(XLA_FFI_Error_Create_Args *args) {
    fputs(args->message, stderr);
    exit(1);
}

static void *take(size_t size) {
    void *x = malloc(size);
    if (size && fread(x, size, 1, stdin) != 1) exit(1);
    return x;
}

int main(void) {
    int64_t *counts = take(3 * 8), args = counts[1], count = args + counts[2];
    int64_t *sizes = take(count * 8), *numbers = take(counts[0] * 8);
    XLA_FFI_Buffer buffers[count];
    void *arrays[count];
    for (int k = 0; k < count; k++) {
        buffers[k].data = k < args ? take(sizes[k]) : malloc(sizes[k]);
        arrays[k] = &buffers[k];
    }
    enlist(numbers[NAME_AT], numbers[NAME_AT + 1])[ENTRY_AT] = group;

    XLA_FFI_Api api = {
        .XLA_FFI_Error_Create = fail,
        .XLA_FFI_State_Get = get_state,
        .XLA_FFI_State_Set = set_state,
        .XLA_FFI_ThreadPool_Schedule = schedule,
    };
    XLA_FFI_Array table = {.size = counts[0], .data = numbers};
    void *attributes[] = {&table};
    XLA_FFI_CallFrame frame = {
        .api = &api,
        .stage = XLA_FFI_ExecutionStage_INSTANTIATE,
        .args = {.size = args, .args = arrays},
        .rets = {.size = count - args, .rets = arrays + args},
        .attrs = {.size = 1, .attrs = attributes},
    };
    handler(&frame);
    frame.stage = XLA_FFI_ExecutionStage_EXECUTE;
    handler(&frame);
    while (threads) pthread_join(pool[--threads], NULL);

    /* The handler must have put back the way in which this thread treats denormals. */
    volatile float tiny = 1e-38f;
    if (tiny / 16 == 0) return 2;
    for (int k = args; k < count; k++) fwrite(buffers[k].data, sizes[k], 1, stdout);
    return 0;
}
